//! The first phase: codes one partition of the input, a block at a time, and takes its census.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::concat;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::TryStreamExt;
use itertools::Itertools;
use mra_cube::spread::{Census, Job, Share};
use mra_cube::{Family, compact};

use super::deal::Hand;
use super::parcel::Kind;
use super::{Spread, Task};
use crate::exec::crawl::load::Loaded;
use crate::exec::crawl::totals::Totals;
use crate::exec::plan::{Outlet, Run, joined};

/// After a block that has few duplicates, this many are sent without a look for them.
const UNMERGED_BLOCKS: usize = 63;

struct Scan {
    spread: Arc<Spread>,
    run: Arc<Run>,
    outlet: Outlet,
    loaded: Loaded,
    census: Census,
    blocks_sent: usize,
    /// How many must have been sent before merging is tried again.
    next_trial: usize,
}

pub(super) async fn run(spread: Arc<Spread>, run: Arc<Run>, outlet: Outlet) -> Result<()> {
    let (search, mut input) = (Arc::clone(&spread.crawling.search), run.input_stream()?);
    let rows_read = MetricBuilder::new(&run.metrics).counter("rows_read", run.partition);
    let loaded = Loaded::new(search.spec.clone(), &run, 4 * run.input.output_partitioning().partition_count());
    let census = Census::new(&search.spec);
    let mut scan = Scan { spread, run: Arc::clone(&run), outlet, loaded, census, blocks_sent: 0, next_trial: 0 };
    while let Some(batch) = input.try_next().await? {
        let timer = run.baseline.elapsed_compute().timer();
        scan.loaded.push(&search, &batch)?;
        rows_read.add(batch.num_rows());
        timer.done();
        if scan.loaded.loader.rows() >= search.spec.thresholds.scan_rows || !scan.loaded.fits() {
            scan = joined(SpawnedTask::spawn_blocking(move || scan.make_room().map(|()| scan))).await??;
        }
    }
    joined(SpawnedTask::spawn_blocking(move || scan.finish())).await?
}

impl Scan {
    fn make_room(&mut self) -> Result<()> {
        if self.blocks_sent >= self.next_trial {
            let block_rows = self.spread.crawling.search.spec.thresholds.scan_rows;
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
        self.outlet.blocking_send(self.spread.post.parcel(0, Kind::Census, self.census.to_arrays()?)?)
    }

    fn send_block(&mut self) -> Result<()> {
        let _timer = self.run.baseline.elapsed_compute().timer();
        let (Spread { crawling, merged, post, .. }, (mut loader, batches)) = (&*self.spread, self.loaded.take());
        loader.join_batches();
        self.census.add(&loader)?;
        let operand = |column: usize| concat(&batches.iter().map(|batch| batch[column].as_ref()).collect_vec());
        let operands: Vec<ArrayRef> = (0..batches.first().map_or(0, Vec::len)).map(operand).try_collect()?;
        let share = Share::new(&crawling.search.spec, loader, post.parts())?;
        if Totals::are_needed(&crawling.search) {
            let hand =
                Hand { spread: &self.spread, run: &self.run, share: &share, operands: std::slice::from_ref(&operands) };
            hand.deal(&Job::whole(Family::unit(), merged.is_some(), 0), Kind::Population, &self.outlet)?;
        }
        for arrays in share.into_arrays() {
            let arrays = arrays?.into_iter().chain(operands.iter().cloned().map(compact)).collect();
            self.outlet.blocking_send(post.parcel(self.part(), Kind::Share, arrays)?)?;
        }
        self.blocks_sent += 1;
        Ok(())
    }

    /// The part that the next block stays with: this task's own, or in turn each of those that it scans for.
    fn part(&self) -> usize {
        let task = self.run.context.session_config().get_extension::<Task>();
        let Task { index, count } = task.map_or(Task { index: 0, count: 1 }, |task| *task);
        (index + self.blocks_sent * count) % self.spread.post.parts()
    }
}
