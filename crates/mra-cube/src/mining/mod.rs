//! Searches of a table that is coded already, for its best or its frequent regions.

pub(crate) mod best;
pub(crate) mod frequent;
