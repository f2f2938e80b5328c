//! Operators as Protocol Buffers, for a cluster's workers.
//!
//! Only processes of one version talk to each other, and nothing is stored like this, so the messages are free to change.

mod convert;
mod messages;
mod plan;

pub use convert::Codec;
pub(crate) use convert::{Context, from_bytes, to_bytes};
pub(crate) use plan::Definition;
