//! One search, divided among several *parts* that each hold some of the rows.
//!
//! 1. Each part computes the [`ValueStates`] of its rows: the state of every value of every dimension.
//! 2. The parts' states are merged. A value whose total fails the bound is in no wanted region,
//!    and [`ValueStatistics`] lists the others.
//! 3. [`ValueStatistics::jobs`] divides the family into [`Job`]s. A region belongs to the owner of its first
//!    attribute's value. A value with too much work for one owner is divided by the next attribute.
//! 4. For each job, a [`Partitioner`] partitions the part's [`LocalRows`] by owner, with only that job's columns.
//!    Rows that are then equal are merged, so the shuffle carries partial aggregates.
//! 5. An owner now has every row of its regions, and searches them as one machine would.
//!
//! With few parts and many schemas, it is cheaper to *broadcast*: each part gets every row once, and one job of whole schemas.
//!
//! Estimates decide only how the work is divided. A value is pruned only on its total over all the parts. Every message
//! between parts is a list of Arrow arrays, which may differ in length.

mod cover;
mod jobs;
mod partitioner;
#[cfg(test)]
mod tests;
mod value_states;
mod value_statistics;

pub use jobs::Job;
pub use partitioner::{LocalRows, PartRows, Partitioned, Partitioner};
pub use value_states::ValueStates;
pub use value_statistics::ValueStatistics;
