//! SQL that runs inside slices.

pub(super) mod all_at_once;
pub(super) mod slice_query;
