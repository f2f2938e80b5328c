//! A top-k search: the crawl runs the later stages itself, so that each batch's scores raise the floor at once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Float64Type, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::physical_plan::metrics::Count;
use mra_cube::{Floor, Quantity, Ranking};
use parking_lot::Mutex;

use crate::logical::{Details, Operation, Operator, TopK};
use crate::physical::batch::project;
use crate::physical::predicate::CompiledPredicate;
use crate::physical::run::Run;
use crate::physical::stage::Stage;
use crate::types::strict_cast;

/// An operator above the crawl, which the crawl runs itself.
#[derive(Debug)]
pub(crate) struct FusedStage {
    pub operator: Operator,
    pub stage: Arc<dyn Stage>,
    /// The schema that it makes.
    pub schema: SchemaRef,
}

/// What comes between the search and the output.
#[derive(Debug)]
pub(crate) struct TopKStages {
    pub top: TopK,
    /// From the first to run to the last.
    pub stages: Vec<FusedStage>,
    score: CompiledPredicate,
}

impl TopKStages {
    /// `slices` is the schema that the last stage makes.
    pub fn new(top: TopK, stages: Vec<FusedStage>, slices: &SchemaRef, session: &dyn Session) -> Result<Self> {
        Ok(Self { score: CompiledPredicate::new(&top.score, session, slices)?, top, stages })
    }

    pub fn details(&self) -> Details {
        self.stages.iter().flat_map(|fused| fused.stage.node_details()).chain(self.top.details()).collect()
    }
}

/// A float as an integer of the same order.
fn ordered(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

/// The best scores that one run of [`TopKStages`] has seen.
pub(crate) struct TopKHeap<'a> {
    top_k: &'a TopKStages,
    runs: Vec<(Run, Option<Count>)>,
    output: SchemaRef,
    /// The best scores so far, the lowest on top.
    scores: Mutex<BinaryHeap<Reverse<i64>>>,
    floor: Arc<Floor>,
}

impl<'a> TopKHeap<'a> {
    pub fn new(top_k: &'a TopKStages, run: &Run) -> Self {
        let stage_run = |FusedStage { stage, schema, .. }: &FusedStage| {
            (Run { schema: Arc::clone(schema), ..run.clone() }, stage.counter().map(|name| run.counter(name)))
        };
        let (runs, output) = (top_k.stages.iter().map(stage_run).collect(), Arc::clone(&run.schema));
        Self { top_k, runs, output, scores: Mutex::default(), floor: Arc::default() }
    }

    /// What the search needs in order to prune by the floor. `quantity` bounds the score.
    pub fn ranking(&self, quantity: Quantity) -> Ranking {
        let TopK { nulls_first, keeps_ties, .. } = self.top_k.top;
        Ranking { quantity, nulls_first, keeps_ties, floor: Arc::clone(&self.floor) }
    }

    /// Small batches let the floor rise early.
    pub fn batch_size(&self) -> usize {
        self.top_k.top.count.max(512)
    }

    /// The slices that pass the later stages and are among the best so far.
    pub fn admit(&self, slices: RecordBatch) -> Result<Vec<RecordBatch>> {
        let mut batches = vec![slices];
        for (FusedStage { stage, .. }, (run, counter)) in self.top_k.stages.iter().zip(&self.runs) {
            counter.iter().for_each(|counter| counter.add(batches.iter().map(RecordBatch::num_rows).sum()));
            batches = batches
                .into_iter()
                .filter(|batch| batch.num_rows() > 0)
                .map(|batch| stage.apply(batch, run))
                .collect::<Result<Vec<_>>>()?
                .concat();
        }
        batches.iter().map(|batch| self.keep_best(batch)).collect()
    }

    fn keep_best(&self, slices: &RecordBatch) -> Result<RecordBatch> {
        let TopK { count, is_descending, nulls_first, .. } = self.top_k.top;
        let scores = self.top_k.score.values(slices)?;
        let has_two_zeros = scores.data_type().is_floating();
        // Higher is better, and what sorts earlier never has less merit. Only a NULL that sorts first
        // is infinite, so that nothing can beat a floor of those.
        let merit = |score: Option<f64>| match score.map(|score| if is_descending { score } else { -score }) {
            // A sort goes by the sign bit: it puts -NaN below every number, and -0 below 0.
            Some(nan) if nan.is_nan() => f64::INFINITY.copysign(nan).min(f64::MAX),
            Some(negative) if has_two_zeros && negative.to_bits() == (-0.0_f64).to_bits() => negative.next_down(),
            Some(number) => number.min(f64::MAX),
            None if nulls_first => f64::INFINITY,
            None => f64::NEG_INFINITY,
        };
        let scores = strict_cast(&scores, &DataType::Float64)?;
        let merits: Vec<f64> = scores.as_primitive::<Float64Type>().iter().map(merit).collect();
        let mut best = self.scores.lock();
        for merit in merits.iter().filter(|merit| **merit >= self.floor.get()) {
            best.push(Reverse(ordered(merit.to_bits() as i64)));
            if best.len() > count {
                best.pop();
            }
        }
        if let Some(&Reverse(lowest)) = best.peek().filter(|_| best.len() == count) {
            self.floor.raise(f64::from_bits(ordered(lowest) as u64));
        }
        drop(best);
        let floor = self.floor.get();
        project(
            &filter_record_batch(slices, &merits.iter().map(|merit| Some(*merit >= floor)).collect::<BooleanArray>())?,
            &self.output,
        )
    }
}
