//! Runs [`Crawl`](crate::logical::Crawl): codes every input partition at once, then searches the lattice on all cores.

mod best;
mod load;
mod measures;
mod on_disk;
mod output;
mod part;
mod pruning;
mod rows;
mod search;
mod spread;
mod totals;

use std::sync::Arc;

pub(super) use best::Contest;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::FutureExt;
use load::Loaded;
use output::Output;
use rows::Rows;
pub(super) use search::Search;
pub(super) use spread::Spread;
pub use spread::Task;
pub(crate) use spread::{Phase, exchange};
use totals::Totals;

use super::plan::{Algorithm, Batches, Outlet, Run, joined};
use crate::spill::Spiller;

#[derive(Debug)]
pub(super) struct Crawling {
    pub search: Arc<Search>,
    pub contest: Option<Contest>,
}

impl Crawling {
    /// Runs on a blocking thread, until the search ends or nobody reads its results.
    fn crawl(&self, run: &Run, inputs: Vec<(Loaded, Spiller)>, outlet: Outlet) -> Result<()> {
        let (_timer, search) = (run.baseline.elapsed_compute().timer(), &*self.search);
        let rows = Rows::new(inputs, search, run)?;
        let totals = Totals::new(search, &rows)?;
        let output = Output::begin(self, run, outlet, &totals)?;
        let goal = search.goal(&totals, output.best.as_ref())?;
        rows.search(&goal, &|cube, part, goal| {
            let goal = search.within(cube.values(), goal);
            output.search(cube, part, &goal)
        })
    }
}

impl Algorithm for Crawling {
    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(run.spawn(|run, outlet| async move {
            let partitions = run.input.output_partitioning().partition_count();
            let load = |partition| {
                let load = Loaded::partition(Arc::clone(&self.search), Arc::clone(&run), partition, partitions);
                joined(SpawnedTask::spawn(load)).map(Result::flatten)
            };
            let inputs = futures::future::try_join_all((0..partitions).map(load)).await?;
            joined(SpawnedTask::spawn_blocking(move || self.crawl(&run, inputs, outlet))).await?
        }))
    }
}
