//! What a search finds, and the feature tables that are read from it.

pub(crate) mod batch;
pub(crate) mod groups;
pub(crate) mod population;
pub(crate) mod redundancy;
