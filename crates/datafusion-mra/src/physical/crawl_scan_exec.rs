//! The first phase: codes one partition of the input, a block at a time, and sums up each value's state.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::concat;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::Boundedness;
use itertools::Itertools;
use mra_cube::distributed::{Job, LocalRows, ValueStates};
use mra_cube::{Family, compact};

use super::crawl::distributed::{DistributedCrawl, Task};
use super::crawl::job_sender::JobSender;
use super::crawl::message::{MessageKind, UNBUFFERED};
use super::crawl::totals::Totals;
use super::dictionary_scan::with_shared_dictionaries;
use super::load::loaded::{Loaded, WhenFull, rows_of};
use super::run::{BatchSender, Batches, Run};
use super::unary::{Base, UnaryExec};

/// After a block that has few duplicates, this many are sent without a look for them.
const UNMERGED_BLOCKS: usize = 63;

/// Sends the loaded rows on, as a block.
struct SendBlocks {
    distributed: Arc<DistributedCrawl>,
    sender: BatchSender,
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
        Ok(run.spawn(|run, sender| async move {
            let run = with_shared_dictionaries(&self.distributed.crawl.only_coded(), &self.base, &run).await;
            scan(Arc::clone(&self.distributed), run, sender).await
        }))
    }
}

async fn scan(distributed: Arc<DistributedCrawl>, run: Arc<Run>, sender: BatchSender) -> Result<()> {
    let crawl = Arc::clone(&distributed.crawl);
    let budget = run.budget(4 * run.input.output_partitioning().partition_count());
    let (loaded, value_states) = (Loaded::new(crawl.spec.clone(), budget, &run), ValueStates::new(&crawl.spec));
    let blocks = SendBlocks { distributed, sender, value_states, blocks_sent: 0, next_trial: 0 };
    let input = rows_of(run.partition, &run, Arc::new(move |batch| crawl.rows_of(batch)))?;
    let (loaded, blocks) = loaded.load(input, blocks, &run).await?;
    run.off_runtime(move |run| blocks.finish(loaded, run)).await
}

impl WhenFull for SendBlocks {
    fn most_rows(&self) -> usize {
        self.distributed.crawl.spec.thresholds.scan_rows
    }

    fn make_room(&mut self, loaded: &mut Loaded, run: &Run) -> Result<bool> {
        if self.blocks_sent >= self.next_trial {
            if loaded.shrinks() && loaded.loader.rows() <= self.most_rows() / 2 {
                return Ok(true);
            }
            self.next_trial = self.blocks_sent + 1 + UNMERGED_BLOCKS;
        }
        self.send_block(loaded, run).map(|()| true)
    }
}

impl SendBlocks {
    fn finish(mut self, mut loaded: Loaded, run: &Run) -> Result<()> {
        if loaded.loader.rows() > 0 {
            self.send_block(&mut loaded, run)?;
        }
        let states = self.distributed.router.message(0, MessageKind::ValueStates, self.value_states.to_arrays()?)?;
        self.sender.blocking_send(states, run)
    }

    fn send_block(&mut self, loaded: &mut Loaded, run: &Run) -> Result<()> {
        let (DistributedCrawl { crawl, merged, router, .. }, (mut loader, batches)) =
            (&*self.distributed, loaded.take());
        loader.join_batches();
        self.value_states.add(&loader)?;
        let operand = |column: usize| concat(&batches.iter().map(|batch| batch[column].as_ref()).collect_vec());
        let operands: Vec<ArrayRef> = (0..batches.first().map_or(0, Vec::len)).map(operand).try_collect()?;
        let local = LocalRows::new(&crawl.spec, loader, router.parts())?;
        if Totals::are_needed(crawl) {
            let job_sender = JobSender {
                distributed: &self.distributed,
                run,
                local: &local,
                operands: std::slice::from_ref(&operands),
            };
            job_sender.send(&Job::whole(Family::unit(), merged.is_some(), 0), MessageKind::Population, &self.sender)?;
        }
        for arrays in local.into_arrays() {
            let arrays = arrays?.into_iter().chain(operands.iter().cloned().map(compact)).collect();
            self.sender.blocking_send(router.message(self.part(run), MessageKind::LocalRows, arrays)?, run)?;
        }
        self.blocks_sent += 1;
        Ok(())
    }

    /// The part that the next block stays with: this task's own, or in turn each of those that it scans for.
    fn part(&self, run: &Run) -> usize {
        let task = run.context.session_config().get_extension::<Task>();
        let Task { index, count } = task.map_or(Task { index: 0, count: 1 }, |task| *task);
        (index + self.blocks_sent * count) % self.distributed.parts()
    }
}
