//! The physical operators.
//!
//! Slices travel as record batches, a row for each region and a `List<Struct>` column for each
//! feature table. Two operators make them: `CrawlExec` from a table, and `PartitionByRegionExec`
//! from a space. Everything else maps one batch to the next, as a [`Stage`](stage::Stage).

mod accumulate;
mod batch;
mod compile;
mod copy;
mod crawl;
mod declare;
mod flatten;
mod labels;
mod materialize;
mod partition_by_region;
mod plan;
mod planner;
mod population;
mod query;
mod recipe;
mod redundancy;
mod region_key;
mod relation;
mod root_causes;
mod route;
mod share;
mod size;
mod slice_internal;
mod slice_project;
mod slice_select;
mod slice_transform;
mod stage;
mod tally;

pub(crate) use batch::strict_cast;
pub(crate) use copy::{forget_listings, is_unfinished};
pub use crawl::Task;
pub(crate) use crawl::{Phase, exchange};
pub(crate) use plan::{Dropped, MraExec};
pub use planner::MraExtensionPlanner;
pub(crate) use planner::MraQueryPlanner;
pub(crate) use query::{SliceQuery, has_only_single_row_scalars};
pub(crate) use recipe::{CrawlRecipe, Recipe, is_stage};
