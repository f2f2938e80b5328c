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

use super::message::Router;
use super::search::Search;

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
    pub search: Arc<Search>,
    /// The search over merged rows. `None` if some aggregate has no state that is smaller than its rows.
    pub merged: Option<Search>,
    pub router: Router,
}

impl DistributedCrawl {
    pub fn new(search: &Arc<Search>, parts: usize, session: &dyn Session) -> Result<Self> {
        let mut merged = Search::new(&search.node, session, &search.input, &search.schema)?;
        let can_merge = merged.aggregates.accumulations().all(|(accumulation, _)| accumulation.has_small_state());
        merged.aggregates.take_states();
        Ok(Self { search: Arc::clone(search), merged: can_merge.then_some(merged), router: Router::new(parts)? })
    }

    pub fn parts(&self) -> usize {
        self.router.parts()
    }

    pub fn jobs(&self, statistics: &ValueStatistics) -> Result<Vec<Job>> {
        Ok(statistics.jobs(&self.search.node.regions.family, self.router.parts(), self.merged.is_some())?)
    }

    /// The search for rows that have been merged, or not.
    pub fn search_of(&self, are_merged: bool) -> &Search {
        self.merged.as_ref().filter(|_| are_merged).unwrap_or(&self.search)
    }
}
