//! What is kept of some rows for each aggregate, and how that is merged and read.

pub(crate) mod chunk;
pub(crate) mod interval;
pub(crate) mod lanes;
pub(crate) mod quantile;
pub(crate) mod rank_sort;
pub(crate) mod ranks;
pub(crate) mod row_ranks;
pub(crate) mod sorted_values;
pub mod units;
pub(crate) mod value_lists;
