//! Searches of a table that is coded already, for its frequent regions or its distinct values.

mod distinct;
pub(crate) mod frequent;
pub(crate) mod host;
