//! A top-k search: the crawl runs the later stages itself, so that each batch's scores raise the floor at once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Float64Type, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_plan::metrics::{Count, MetricBuilder};
use mra_cube::{Floor, Quantity, Ranking};
use parking_lot::Mutex;

use crate::exec::batch::{project, strict_cast};
use crate::exec::plan::Run;
use crate::exec::slice_select::Test;
use crate::exec::stage::Stage;
use crate::logical::TopK;

/// What comes between the search and the output.
#[derive(Debug)]
pub(in crate::exec) struct Contest {
    pub top: TopK,
    /// From the first to the last, each with the schema that it makes.
    pub stages: Vec<(Arc<dyn Stage>, SchemaRef)>,
    pub score: Test,
}

/// A float as an integer of the same order.
fn ordered(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

/// One run of a [`Contest`].
pub(super) struct Best<'a> {
    contest: &'a Contest,
    runs: Vec<(Run, Option<Count>)>,
    output: SchemaRef,
    /// The best scores so far, the lowest on top.
    scores: Mutex<BinaryHeap<Reverse<i64>>>,
    floor: Arc<Floor>,
    runtime: tokio::runtime::Handle,
}

impl<'a> Best<'a> {
    /// It must be made on one of the runtime's threads.
    pub fn new(contest: &'a Contest, run: &Run) -> Self {
        let stage_run = |(stage, schema): &(Arc<dyn Stage>, SchemaRef)| {
            (
                Run { schema: Arc::clone(schema), ..run.clone() },
                stage.counter().map(|name| MetricBuilder::new(&run.metrics).counter(name, run.partition)),
            )
        };
        let (runs, output) = (contest.stages.iter().map(stage_run).collect(), Arc::clone(&run.schema));
        Self {
            contest,
            runs,
            output,
            scores: Mutex::default(),
            floor: Arc::default(),
            runtime: tokio::runtime::Handle::current(),
        }
    }

    /// What the search needs in order to prune by the floor. `quantity` bounds the score.
    pub fn ranking(&self, quantity: Quantity) -> Ranking {
        let TopK { nulls_first, keeps_ties, .. } = self.contest.top;
        Ranking { quantity, nulls_first, keeps_ties, floor: Arc::clone(&self.floor) }
    }

    /// Small batches let the floor rise early.
    pub fn batch_size(&self) -> usize {
        self.contest.top.count.max(512)
    }

    /// The slices that pass the later stages and are among the best so far.
    pub fn admit(&self, slices: RecordBatch) -> Result<Vec<RecordBatch>> {
        let _runtime = self.runtime.enter();
        let mut batches = vec![slices];
        for ((stage, _), (run, counter)) in self.contest.stages.iter().zip(&self.runs) {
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
        let TopK { count, is_descending, nulls_first, .. } = self.contest.top;
        let scores = self.contest.score.values(slices)?;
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
