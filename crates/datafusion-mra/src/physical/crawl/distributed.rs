//! A crawl in four phases, each of which runs as many tasks. [`mra_cube::distributed`] gives the method.
//!
//! ```text
//! CrawlExec              searches the regions that this task owns
//!   CrawlScatterExec     merges this task's rows for each job, and sends them to their owners
//!     CrawlSurveyExec    one task adds up the value states and the population, and tells all the others
//!       CrawlScanExec    codes this task's share of the input, and sums up each value's state
//! ```
//!
//! Between two phases is an [`exchange`](super::message::exchange) of [messages](super::message). A plan is a tree, so the coded rows
//! reach the third phase by way of the second, addressed to the task that they came from. That
//! costs nothing where the tasks of one number share a process, and is right wherever they run.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use mra_cube::distributed::{Job, ValueStatistics};

use super::compiled::CompiledCrawl;
use super::message::Router;

/// Which of the tasks of its stage a plan runs as. It is an extension of the session's config.
#[derive(Clone, Copy, Debug)]
pub struct Task {
    /// From 0.
    pub index: usize,
    /// How many there are.
    pub count: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Scan,
    Survey,
    Scatter,
    Search,
}

impl Phase {
    pub const ALL: [Self; 4] = [Self::Scan, Self::Survey, Self::Scatter, Self::Search];
}

/// What every phase knows of the crawl.
#[derive(Debug)]
pub(crate) struct DistributedCrawl {
    pub crawl: Arc<CompiledCrawl>,
    /// The search over merged rows. `None` if some aggregate has no state that is smaller than its rows.
    pub merged: Option<CompiledCrawl>,
    pub router: Router,
}

impl DistributedCrawl {
    pub fn new(crawl: &Arc<CompiledCrawl>, parts: usize, session: &dyn Session) -> Result<Self> {
        let mut merged = CompiledCrawl::new(&crawl.node, session, &crawl.input, &crawl.schema)?;
        let can_merge = merged.aggregates.can_merge();
        merged.aggregates.take_states();
        Ok(Self { crawl: Arc::clone(crawl), merged: can_merge.then_some(merged), router: Router::new(parts)? })
    }

    pub fn parts(&self) -> usize {
        self.router.parts()
    }

    pub fn jobs(&self, statistics: &ValueStatistics) -> Result<Vec<Job>> {
        Ok(statistics.jobs(&self.crawl.node.regions.family, self.router.parts(), self.merged.is_some())?)
    }

    /// The search for rows that have been merged, or not.
    pub fn crawl_of(&self, are_merged: bool) -> &CompiledCrawl {
        self.merged.as_ref().filter(|_| are_merged).unwrap_or(&self.crawl)
    }
}
