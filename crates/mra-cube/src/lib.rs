//! The lattice search behind `datafusion-mra`: every region of a family of schemas, with its
//! aggregates, from one pass over the input. It depends on Arrow, not on DataFusion.
//!
//! 1. A [`Loader`] for each input partition turns batches into small integer codes and
//!    additive numbers.
//! 2. [`Cube::new`] merges their dictionaries. The [population](Cube::population) is known from then on.
//! 3. [`Cube::search`] packs each row into a few machine words and walks the [`Family`] depth
//!    first. It counts all the children of a region into one array, drops those that a [`Bound`]
//!    rules out, merges rows that have become equal, and descends into the rest.
//! 4. A [`Sink`] receives batches of [`Regions`], and asks them for the Arrow columns it wants.
//!
//! [`distributed`] divides one search among several machines.
//!
//! This crate is an implementation detail of `datafusion-mra`, and its API may change in any release.

mod best;
pub mod bins;
mod bound;
mod cells;
mod code_cache;
mod codebook;
mod coded_rows;
mod coder;
mod codes;
mod cube;
mod dictionaries;
mod distribute;
pub mod distributed;
mod family;
mod frequent;
mod goal;
mod groups;
mod labels;
mod lanes;
mod linear;
mod loader;
mod merge;
pub mod nested;
mod partial;
mod pruner;
mod rank_sort;
mod ranks;
mod redundancy;
mod regions;
mod row_ranks;
mod row_schemas;
mod runs;
mod search;
mod size;
mod sorted_values;
mod threads;
mod thresholds;
pub mod units;

pub use best::BestRegions;
pub use bound::{Bound, Derive, Interval, Quantity, Threshold};
pub use cells::Cells;
pub use codebook::Grouping;
pub use coded_rows::{Block, Check, CodedRows, Recoding};
pub use coder::{canonical, compact, decoded, plain_type, take_or_null};
pub use cube::Cube;
pub use family::{Family, MAX_DIMENSIONS};
pub use frequent::FrequentRegions;
pub use goal::{Floor, Goal, Ranking, Strategy};
pub use groups::Groups;
pub use labels::{region_labels, value_labels};
pub use lanes::{Aggregate, AggregateInput, MAX_MOMENTS, Statistic};
pub use loader::{Loader, Spec};
pub use partial::split_by_hash;
pub use ranks::Quantile;
pub use redundancy::RegionSet;
pub use regions::Regions;
pub use row_schemas::{RowSchemas, distinct_labels, region_keys};
pub use runs::{GroupedRows, Grouper, Runs};
pub use search::{Sink, Stopped};
pub use size::{BATCH_BYTES, array_bytes, long_row_bytes};
pub use sorted_values::SortedValues;
pub use threads::Threads;
pub use thresholds::Thresholds;

type Result<T, E = arrow::error::ArrowError> = std::result::Result<T, E>;
