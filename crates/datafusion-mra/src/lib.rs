//! Multi-Relational Algebra for [Apache DataFusion](datafusion): one SQL query that searches every
//! combination of dimensions for the slices that matter.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! let context = datafusion::prelude::SessionContext::new();
//! datafusion_mra::install(&context);
//!
//! context.sql("CREATE TABLE ads (device TEXT, browser TEXT, cost INT)
//!              AS VALUES ('Pixel', 'Chrome', 9), ('Pixel', 'Edge', 3), ('iPhone', 'Edge', 4)").await?;
//! let found = context.sql("SELECT _region, cost
//!                          FROM crawl(ads, cube(device, browser), aggregations => {cost: sum(cost)}, predicates => [cost > 9])").await?;
//! datafusion::assert_batches_eq!(
//!     ["+--------------+------+", "| _region      | cost |", "+--------------+------+", "| device=Pixel | 12   |", "+--------------+------+"],
//!     &found.collect().await?
//! );
//! # Ok(())
//! # }
//! ```
//!
//! # The way of that query
//!
//! 1. [`install`] has added a relation planner, which takes `crawl(…)` out of the `FROM` clause and
//!    plans it as the paper defines it: `create_relation_space`, `represent`, `slice_select`, `flatten`.
//! 2. Optimizer rules fuse the first two into one `Crawl` node, tell it that `cost > 9` can rule out
//!    a region's subregions too, and drop the columns that nothing reads.
//! 3. [`MraExtensionPlanner`] makes a `CrawlExec` of it. That scans `ads` once, codes each dimension
//!    as small integers, and searches the lattice of regions on all cores.
//! 4. Batches of slices stream through any [`transformations`] and the predicates, and are
//!    flattened into ordinary rows for the rest of the query.

pub mod algebra;
pub mod analyst;
mod builtin;
mod cancel;
#[doc(hidden)]
pub mod cluster;
mod config;
mod error;
mod expr;
mod functions;
mod logical;
mod memory;
mod names;
mod physical;
mod physical_rules;
mod proto;
#[doc(hidden)]
pub mod pushdown;
mod reference;
mod rules;
mod session;
mod sql;
mod storage;
mod threads;
pub mod transformations;
mod types;

pub use config::{MraOptions, Strategy};
pub use physical::MraExtensionPlanner;
pub use reference::{function_pages, transformation_pages};
pub use session::{SessionStateBuilderExt, install, on_notice, register_transformation};
