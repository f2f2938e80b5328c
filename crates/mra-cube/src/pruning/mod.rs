//! What a search looks for, and how it rules regions out.

pub(crate) mod bound;
pub(crate) mod goal;
pub(crate) mod linear;
pub(crate) mod pruner;
mod ratio;
pub(crate) mod row_value;
pub(crate) mod z_limits;
