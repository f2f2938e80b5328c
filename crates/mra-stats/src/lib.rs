//! The statistics behind `datafusion-mra`'s slice transformations, on plain slices of numbers.
//!
//! NaN stands for a missing value on the way in, and for "cannot be computed" on the way out.
//! No function panics on any data, and none draws random numbers.
//!
//! This crate is an implementation detail of `datafusion-mra`, and its API may change in any release.

pub mod anomalies;
pub mod causal_impact;
pub mod change_points;
pub mod correlation;
pub mod dependence;
pub mod experiment;
pub mod factors;
pub mod fdr;
pub mod forecast;
pub mod formula;
pub mod grid;
pub mod interrupt;
mod known;
mod line;
pub mod mix_rate;
pub mod moments;
pub mod monitor;
mod order;
mod predictive;
pub mod season;
mod skip;
pub mod student;
pub mod trend;
mod units;

pub use skip::Skip;
