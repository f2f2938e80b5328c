//! From rows to partial aggregates, in memory for as long as they fit. Every search loads its rows this way.

pub(super) mod host;
pub(super) mod loaded;
pub(super) mod spilled;
