//! Counts the values of a table's columns in one pass, and notes what would mislead a sum or a search.
//!
//! Each partition fills a [`Tally`]. Tallies merge in any order, and [`Tally::describe`] gives the result. Values are told
//! apart by a hash of 64 bits, which the caller supplies.

mod calendar;
mod notes;
mod tally;
pub mod text;
pub mod totals;
mod values;

pub use notes::Description;
pub use tally::Tally;
