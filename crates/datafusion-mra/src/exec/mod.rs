//! The physical operators.
//!
//! Slices travel as record batches, a row for each region and a `List<Struct>` column for each
//! feature table. Two operators make them: `CrawlExec` from a table, and `PartitionByRegionExec`
//! from a space. Everything else maps one batch to the next, as a [`Stage`](stage::Stage).

mod accumulate;
mod batch;
mod compile;
mod crawl;
mod flatten;
mod labels;
mod partition_by_region;
mod plan;
mod planner;
mod population;
mod relation;
mod route;
mod slice_project;
mod slice_select;
mod slice_transform;
mod stage;

pub use planner::MraExtensionPlanner;
pub(crate) use planner::MraQueryPlanner;
