//! Kernels over Arrow arrays and slices, which know nothing of aggregates.

pub mod bins;
pub(crate) mod counting_sort;
pub(crate) mod integers;
pub(crate) mod labels;
pub mod nested;
pub(crate) mod row_schemas;
pub(crate) mod runs;
pub(crate) mod size;
