//! Runs a search, and sends its slices on.

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result};
use itertools::Itertools;
use mra_cube::{Cube, Goal, Regions, Sink, Stopped, Strategy};
use parking_lot::Mutex;

use super::compiled::CompiledCrawl;
use super::part::Part;
use super::slicer::Slicer;
use super::top_k::{TopKHeap, TopKStages};
use super::totals::Totals;
use crate::cancel::cancelled;
use crate::config::MraOptions;
use crate::physical::run::{BatchSender, Run};
use crate::physical::search_metrics::SearchMetrics;

pub(crate) struct Output<'a> {
    slicer: Slicer<'a>,
    run: &'a Run,
    pub best: Option<TopKHeap<'a>>,
    sender: BatchSender,
    options: MraOptions,
    metrics: SearchMetrics<'a>,
}

impl<'a> Output<'a> {
    /// Sends the empty region, if `totals` has it as a slice.
    pub fn begin(
        crawl: &'a CompiledCrawl,
        top_k: Option<&'a TopKStages>,
        run: &'a Run,
        sender: BatchSender,
        totals: &Totals,
    ) -> Result<Self> {
        let output = Self {
            slicer: Slicer::new(crawl, &|feature| totals.tables(crawl, feature))?,
            best: top_k.map(|top_k| TopKHeap::new(top_k, run)),
            options: run.options(),
            metrics: SearchMetrics::new(run),
            run,
            sender,
        };
        if let Some(slice) = &totals.slice {
            output.metrics.add(1, 0)?;
            output.send(slice.clone())?;
        }
        Ok(output)
    }

    /// Searches `cube`, whose rows are those of `part`, and sends what it finds.
    pub fn search(&self, cube: Cube, part: &Part, goal: &Goal) -> Result<()> {
        let chosen = || goal.strategy(&cube.values().iter().map(|values| values.len()).collect_vec());
        let strategy = self.options.strategy.order().unwrap_or_else(chosen);
        let name = match strategy {
            Strategy::DegreeFirst => "degree_first_searches",
            Strategy::CoarseFirst => "coarse_first_searches",
            Strategy::DepthFirst => "depth_first_searches",
            Strategy::Optimistic => "optimistic_searches",
        };
        self.run.counter(name).add(1);
        let sink = PartSink { output: self, part, batch_size: self.batch_size(&cube), failure: Mutex::default() };
        cube.search(goal, strategy, &sink).map_err(|Stopped| sink.failure.into_inner().unwrap_or_else(cancelled))
    }

    /// The most regions in a batch. Each file has a dictionary of its own, so a column's keys may be too narrow for all its values.
    fn batch_size(&self, cube: &Cube) -> usize {
        let CompiledCrawl { spec, .. } = self.slicer.crawl;
        let exceeded = |(data_type, values): (&DataType, &ArrayRef)| match data_type {
            DataType::Dictionary(keys, _) => {
                let bits = 8 * keys.primitive_width()? as u32 - u32::from(keys.is_signed_integer());
                1_usize.checked_shl(bits).filter(|&most| most < values.len())
            }
            _ => None,
        };
        let by_dimensions = spec.dimensions.iter().zip(cube.values()).filter_map(exceeded);
        let by_keys = spec.keys.iter().zip(cube.key_values()).filter_map(exceeded).map(|_| 1);
        let usual = self.run.context.session_config().batch_size();
        by_dimensions.chain(by_keys).chain(self.best.as_ref().map(TopKHeap::batch_size)).fold(usual, usize::min)
    }

    fn send(&self, slices: RecordBatch) -> Result<()> {
        let batches = match &self.best {
            Some(best) => best.admit(slices)?,
            None => vec![slices],
        };
        let mut batches = batches.into_iter().filter(|batch| batch.num_rows() > 0);
        batches.try_for_each(|batch| self.sender.blocking_send(batch, self.run))
    }
}

struct PartSink<'a> {
    output: &'a Output<'a>,
    part: &'a Part<'a>,
    batch_size: usize,
    /// The first error, which is why the search stopped.
    failure: Mutex<Option<DataFusionError>>,
}

impl PartSink<'_> {
    fn stop(&self, error: DataFusionError) -> Stopped {
        self.failure.lock().get_or_insert(error);
        Stopped
    }

    /// One thread's failure stops the others at their next call.
    fn attempt(&self, work: impl FnOnce() -> Result<()>) -> Result<(), Stopped> {
        if self.failure.lock().is_some() {
            return Err(Stopped);
        }
        work().map_err(|error| self.stop(error))
    }
}

impl Sink for PartSink<'_> {
    fn batch_size(&self) -> usize {
        self.batch_size
    }

    fn row_bytes(&self) -> &[u32] {
        &self.part.row_bytes
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        self.attempt(|| self.output.send(self.output.slicer.slices(&regions, self.part)?))
    }

    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped> {
        self.attempt(|| self.output.metrics.add(evaluated, pruned))
    }
}
