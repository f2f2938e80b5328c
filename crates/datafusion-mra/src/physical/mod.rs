//! The physical operators. What `EXPLAIN` calls `CrawlExec` is the type of that name in `crawl_exec.rs`, and so for each.
//!
//! Slices travel as record batches, a row for each region and a `List<Struct>` column for each
//! feature table. Two operators make them: `CrawlExec` from a table, and `PartitionByRegionExec`
//! from a space. Most others map one batch to the next, as a [`Stage`](stage::Stage).

mod accumulate;
mod batch;
mod bound_call;
mod change;
mod compile;
mod crawl;
mod crawl_exec;
mod crawl_scan_exec;
mod crawl_scatter_exec;
mod crawl_survey_exec;
mod declare_exec;
mod dictionary_scan;
mod explain_change_exec;
mod flatten_exec;
mod group_total_exec;
mod hash_split;
mod incidents_exec;
mod labels;
mod load;
mod materialize_exec;
mod operators;
mod partial_sums_exec;
mod partition_by_region_exec;
mod planner;
mod population_exec;
mod predicate;
mod query;
mod query_planner;
mod redundancy_exec;
mod region_columns;
mod region_key_exec;
mod relation_exec;
mod root_causes_exec;
mod route_to_regions_exec;
mod run;
mod search_metrics;
mod share_exec;
mod size;
mod slice_internal_exec;
mod slice_project_exec;
mod slice_select_exec;
mod slice_transform_exec;
mod space_pruning;
mod space_rows;
mod stage;
mod unary;

pub(crate) use crawl::compiled::CompiledCrawl;
pub(crate) use crawl::distributed::Phase;
pub use crawl::distributed::Task;
pub(crate) use crawl::message::exchange;
pub(crate) use crawl_exec::CrawlExec;
pub(crate) use dictionary_scan::parquet_scan;
pub(crate) use operators::Exec;
pub(crate) use partition_by_region_exec::PartitionByRegionExec;
pub use planner::MraExtensionPlanner;
pub(crate) use planner::{plan_operator, plan_phase};
pub(crate) use query::all_at_once::has_only_single_row_scalars;
pub use query::slice_query::InsideSlices;
pub(crate) use query_planner::MraQueryPlanner;
pub(crate) use route_to_regions_exec::RouteToRegionsExec;
pub(crate) use share_exec::ShareExec;
pub(crate) use unary::Base;
