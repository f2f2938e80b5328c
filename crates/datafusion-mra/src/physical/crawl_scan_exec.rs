//! The first phase: codes one partition of the input, a block at a time, and sums up each value's state.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::concat;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::Boundedness;
use futures::TryStreamExt;
use itertools::Itertools;
use mra_cube::distributed::{Job, LocalRows, ValueStates};
use mra_cube::{Family, compact};

use super::crawl::distributed::{DistributedCrawl, Task};
use super::crawl::job_sender::JobSender;
use super::crawl::load::Loaded;
use super::crawl::message::{MessageKind, UNBUFFERED};
use super::crawl::totals::Totals;
use super::run::{BatchSender, Batches, Run, blocking};
use super::unary::{Base, UnaryExec};

/// After a block that has few duplicates, this many are sent without a look for them.
const UNMERGED_BLOCKS: usize = 63;

struct Scanner {
    distributed: Arc<DistributedCrawl>,
    run: Arc<Run>,
    sender: BatchSender,
    loaded: Loaded,
    value_states: ValueStates,
    blocks_sent: usize,
    /// How many must have been sent before merging is tried again.
    next_trial: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct CrawlScanExec {
    pub base: Base,
    pub distributed: Arc<DistributedCrawl>,
}

impl UnaryExec for CrawlScanExec {
    fn output_boundedness(&self, _input: Boundedness) -> Boundedness {
        UNBUFFERED
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(run.spawn(|run, sender| receive(Arc::clone(&self.distributed), run, sender)))
    }
}

async fn receive(distributed: Arc<DistributedCrawl>, run: Arc<Run>, sender: BatchSender) -> Result<()> {
    let (search, mut input) = (Arc::clone(&distributed.search), run.input_stream()?);
    let rows_read = run.counter("rows_read");
    let loaded = Loaded::new(search.spec.clone(), &run, 4 * run.input.output_partitioning().partition_count());
    let value_states = ValueStates::new(&search.spec);
    let mut scan =
        Scanner { distributed, run: Arc::clone(&run), sender, loaded, value_states, blocks_sent: 0, next_trial: 0 };
    while let Some(batch) = input.try_next().await? {
        let timer = run.baseline.elapsed_compute().timer();
        scan.loaded.push(&search, &batch)?;
        rows_read.add(batch.num_rows());
        timer.done();
        if scan.loaded.loader.rows() >= search.spec.thresholds.scan_rows || !scan.loaded.fits() {
            scan = blocking(move || scan.make_room().map(|()| scan)).await?;
        }
    }
    blocking(move || scan.finish()).await
}

impl Scanner {
    fn make_room(&mut self) -> Result<()> {
        if self.blocks_sent >= self.next_trial {
            let block_rows = self.distributed.search.spec.thresholds.scan_rows;
            if self.loaded.shrinks() && self.loaded.loader.rows() <= block_rows / 2 {
                return Ok(());
            }
            self.next_trial = self.blocks_sent + 1 + UNMERGED_BLOCKS;
        }
        self.send_block()
    }

    fn finish(mut self) -> Result<()> {
        if self.loaded.loader.rows() > 0 {
            self.send_block()?;
        }
        self.sender.blocking_send(self.distributed.router.message(
            0,
            MessageKind::ValueStates,
            self.value_states.to_arrays()?,
        )?)
    }

    fn send_block(&mut self) -> Result<()> {
        let _timer = self.run.baseline.elapsed_compute().timer();
        let (DistributedCrawl { search, merged, router, .. }, (mut loader, batches)) =
            (&*self.distributed, self.loaded.take());
        loader.join_batches();
        self.value_states.add(&loader)?;
        let operand = |column: usize| concat(&batches.iter().map(|batch| batch[column].as_ref()).collect_vec());
        let operands: Vec<ArrayRef> = (0..batches.first().map_or(0, Vec::len)).map(operand).try_collect()?;
        let local = LocalRows::new(&search.spec, loader, router.parts())?;
        if Totals::are_needed(search) {
            let job_sender = JobSender {
                distributed: &self.distributed,
                run: &self.run,
                local: &local,
                operands: std::slice::from_ref(&operands),
            };
            job_sender.send(&Job::whole(Family::unit(), merged.is_some(), 0), MessageKind::Population, &self.sender)?;
        }
        for arrays in local.into_arrays() {
            let arrays = arrays?.into_iter().chain(operands.iter().cloned().map(compact)).collect();
            self.sender.blocking_send(router.message(self.part(), MessageKind::LocalRows, arrays)?)?;
        }
        self.blocks_sent += 1;
        Ok(())
    }

    /// The part that the next block stays with: this task's own, or in turn each of those that it scans for.
    fn part(&self) -> usize {
        let task = self.run.context.session_config().get_extension::<Task>();
        let Task { index, count } = task.map_or(Task { index: 0, count: 1 }, |task| *task);
        (index + self.blocks_sent * count) % self.distributed.parts()
    }
}
