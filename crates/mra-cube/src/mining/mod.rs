//! Searches of a table that is coded already, for its best or its frequent regions.

pub(crate) mod best;
mod distinct;
pub(crate) mod frequent;
pub(crate) mod host;
