//! One search, divided among several *parts* that each hold some of the rows.
//!
//! 1. Each part takes a [`Census`] of its rows: the state of every value of every dimension.
//! 2. The censuses are added up. A value that the bound rules out in total is in no wanted region,
//!    and the [`Roster`] lists the others.
//! 3. [`Roster::jobs`] divides the family into [`Job`]s. A region belongs to the owner of its first
//!    attribute's value. A value with too much work for one owner is divided by the next attribute.
//! 4. Each part [deals](Dealer) its [`Share`] out, for each job with only that job's columns. Rows
//!    that then agree are merged, so what travels is partial aggregates.
//! 5. An owner now has every row of its regions, and searches them as one machine would.
//!
//! Estimates decide only who does what. Nothing is dropped but on a total over all the parts.
//! Everything that travels is a list of Arrow arrays, of any lengths.

mod census;
mod cover;
mod deal;
mod jobs;
mod portable;
mod roster;
#[cfg(test)]
mod tests;

pub use census::Census;
pub use deal::{Dealer, Dealt, Portion, Share};
pub use jobs::Job;
pub use roster::Roster;
