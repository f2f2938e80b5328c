//! Cells as an input: their measures as SQL and back, and the values behind a distinct count.

mod derived;
mod spelt;
pub(super) mod values;

pub(super) use derived::with_derived_dimensions;
pub(super) use spelt::{measure_sql, open, over_arguments, scope_of};
