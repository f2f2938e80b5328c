//! A crawl in four phases, each of which runs as many tasks. [`mra_cube::spread`] gives the method.
//!
//! ```text
//! CrawlExec              searches the regions that this task owns
//!   CrawlScatterExec     merges this task's rows for each job, and sends them to their owners
//!     CrawlSurveyExec    one task adds up the censuses and the population, and tells all the others
//!       CrawlScanExec    codes this task's share of the input, and takes its census
//! ```
//!
//! Between two phases is an [`exchange`] of [parcels](parcel). A plan is a tree, so the coded rows
//! reach the third phase by way of the second, addressed to the task that they came from. That
//! costs nothing where the tasks of one number share a process, and is right wherever they run.

mod deal;
mod gather;
mod inbox;
mod parcel;
mod scan;
mod scatter;
mod survey;

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_plan::execution_plan::Boundedness;
use mra_cube::spread::{Job, Roster};
use parcel::Post;
pub(crate) use parcel::exchange;

use super::{Crawling, Search};
use crate::exec::plan::{Algorithm, Batches, Run};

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

    pub fn name(self) -> &'static str {
        match self {
            Self::Scan => "CrawlScanExec",
            Self::Survey => "CrawlSurveyExec",
            Self::Scatter => "CrawlScatterExec",
            Self::Search => "CrawlExec",
        }
    }

    /// What it gives, in a crawl that gives `slices`.
    pub fn schema(self, slices: SchemaRef) -> SchemaRef {
        if self == Self::Search { slices } else { parcel::schema() }
    }
}

#[derive(Debug)]
pub(in crate::exec) struct Spread {
    phase: Phase,
    crawling: Crawling,
    /// The search over merged rows. `None` if some aggregate has no state that is smaller than its rows.
    merged: Option<Search>,
    post: Post,
}

impl Spread {
    /// `twin` is another of the same search as `crawling` has.
    pub fn new(phase: Phase, parts: usize, crawling: Crawling, mut twin: Search) -> Result<Self> {
        let can_merge = twin.aggregates.accumulations().all(|(accumulation, _)| accumulation.has_small_state());
        twin.aggregates.take_states();
        Ok(Self { phase, crawling, merged: can_merge.then_some(twin), post: Post::new(parts)? })
    }

    fn jobs(&self, roster: &Roster) -> Result<Vec<Job>> {
        Ok(roster.jobs(&self.crawling.search.regions.family, self.post.parts(), self.merged.is_some())?)
    }

    /// The search for rows that have been merged, or not.
    fn search_of(&self, are_merged: bool) -> &Search {
        self.merged.as_ref().filter(|_| are_merged).unwrap_or(&self.crawling.search)
    }
}

impl Algorithm for Spread {
    fn gathers(&self) -> bool {
        self.phase != Phase::Scan
    }

    /// A repartition holds a bounded input back until it has thousands of rows, and here a row is megabytes.
    fn boundedness(&self, _input: Boundedness) -> Boundedness {
        match self.phase {
            Phase::Search => Boundedness::Bounded,
            _ => Boundedness::Unbounded { requires_infinite_memory: false },
        }
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(match self.phase {
            Phase::Scan => run.spawn(|run, outlet| scan::run(self, run, outlet)),
            Phase::Survey => run.spawn(|run, outlet| survey::run(self, run, outlet)),
            Phase::Scatter => run.spawn(|run, outlet| scatter::run(self, run, outlet)),
            Phase::Search => run.spawn(|run, outlet| gather::run(self, run, outlet)),
        })
    }
}
