//! Spaces and slices in files: the stamp that describes one, reading it back, and writing it safely.

mod blocking;
mod commit;
pub(crate) mod footer;
pub(crate) mod stamp;

pub(crate) use blocking::block_on;
pub(crate) use commit::{Commit, forget_listings};
