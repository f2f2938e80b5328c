//! Values as small integers.

pub(crate) mod code_cache;
pub(crate) mod coder;
pub(crate) mod codes;
pub(crate) mod dictionaries;
pub(crate) mod grouping;
