//! Cells as an input: their measures as SQL and back, and the values behind a distinct count.

mod spelt;
pub(super) mod values;

pub(super) use spelt::{measure_sql, open, over_arguments, scope_of};
