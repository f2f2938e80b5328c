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

mod arrays;
mod coding;
pub mod distributed;
mod family;
mod load;
mod mining;
mod pruning;
mod regions;
mod search;
mod state;
mod threads;
mod thresholds;

pub use arrays::integers::IntegerOperation;
pub use arrays::labels::{region_labels, value_labels};
pub use arrays::row_schemas::{RowSchemas, distinct_labels, region_keys};
pub use arrays::runs::{GroupedRows, Grouper, Runs};
pub use arrays::size::{BATCH_BYTES, array_bytes, long_row_bytes};
pub use arrays::{bins, nested};
pub use coding::coder::{canonical, compact, decoded, plain_type, take_or_null};
pub use coding::grouping::Grouping;
pub use family::{Family, MAX_DIMENSIONS};
pub use load::coded_rows::{Block, CodedRows, ReadShare, Recoding, SpillCoder};
pub use load::cube::Cube;
pub use load::input_rows::InputRows;
pub use load::loader::{Loader, Spec};
pub use load::partial::split_by_hash;
pub use load::sums_by_codes::SumsByCodes;
pub use mining::frequent::{FrequentRegions, Region};
pub use mining::host::{Host, InputShare};
pub use pruning::bound::{Bound, Derive, Quantity, Threshold};
pub use pruning::goal::{Floor, Goal, Ranking, Strategy};
pub use regions::batch::Regions;
pub use regions::groups::Groups;
pub use regions::redundancy::RegionSet;
pub use search::Sink;
pub use state::interval::Interval;
pub use state::lanes::{Aggregate, AggregateInput, MAX_MOMENTS, Statistic, statistic_of_states};
pub use state::quantile::{Quantile, order_statistics_type};
pub use state::sorted_values::SortedValues;
pub use state::units;
pub use state::value_lists::{listed_type, value_list_type};
pub use threads::{Stopped, Threads};
pub use thresholds::Thresholds;

type Result<T, E = arrow::error::ArrowError> = std::result::Result<T, E>;
