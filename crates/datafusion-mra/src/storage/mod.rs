//! Spaces and slices in files: the stamp that describes one, reading it back, and writing it safely.

mod blocking;
pub(crate) mod footer;
pub(crate) mod stamp;
mod writing;

pub(crate) use blocking::block_on;
pub(crate) use writing::{Destination, check_insert};
