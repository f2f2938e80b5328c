//! Counts the regions of one search, and holds it to `mra.max_regions`.

use datafusion::common::{Result, resources_err};
use datafusion::physical_plan::metrics::Count;

use super::run::Run;

pub(crate) struct SearchMetrics<'a> {
    run: &'a Run,
    max_regions: u64,
    evaluated: Count,
    pruned: Count,
}

impl<'a> SearchMetrics<'a> {
    pub fn new(run: &'a Run) -> Self {
        let max_regions = run.options().max_regions;
        Self { run, max_regions, evaluated: run.counter("regions_evaluated"), pruned: run.counter("regions_pruned") }
    }

    /// An error tells the search to stop.
    pub fn add(&self, evaluated: u64, pruned: u64) -> Result<()> {
        self.evaluated.add(evaluated as usize);
        self.pruned.add(pruned as usize);
        if self.evaluated.value() as u64 > self.max_regions {
            return resources_err!(
                "the search evaluated more than {} regions, the limit that mra.max_regions sets; \
                 add a predicate that prunes, such as n >= 100, lower max_degree, or raise the limit",
                self.max_regions
            );
        }
        self.run.cancellation.check()
    }
}
