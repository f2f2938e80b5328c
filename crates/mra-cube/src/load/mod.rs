//! From batches of the input to a [`Cube`](crate::Cube), by way of memory or disk.

pub(crate) mod add_units;
pub(crate) mod codebook;
pub(crate) mod coded_rows;
pub(crate) mod cube;
pub(crate) mod input_rows;
pub(crate) mod loader;
pub(crate) mod merge;
pub(crate) mod narrow;
pub(crate) mod partial;
pub(crate) mod sums_by_codes;
