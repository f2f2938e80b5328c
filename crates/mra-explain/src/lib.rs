//! Finds the segments behind `explain_change`, `root_causes` and `explain_metric`, and `incidents`. It depends on Arrow, not on DataFusion.
//!
//! 1. A [`Change`] holds the rows as `mra-cube`'s loaders have coded them, in memory or on disk.
//! 2. The rows are added up into *cells* by all their dimensions. If that gives too many, one search of the lattice picks the values
//!    that are kept apart.
//! 3. The `method` weighs the cells, and picks segments.
//! 4. Those are given as [an account of the change](Change::segments), as [its causes](Change::root_causes), or as
//!    [where the metric is high](Change::levels).
//!
//! The same rows with a time give [incidents](Change::incidents), by a method of their own.
//!
//! This crate is an implementation detail of `datafusion-mra`, and its API may change in any release.

mod causes;
mod cells;
mod change;
mod columns;
mod conditions;
mod cuts;
mod incidents;
mod levels;
mod method;
mod own_values;
mod quantiles;
mod reader;
mod screen;
mod segments;
mod spans;
mod totals;

pub use causes::Cause;
pub use change::{Change, Metric, Progress, Term};
pub use columns::{Column, Ranges};
pub use incidents::{INCIDENT_COLUMNS, Incident, Incidents, Reserve, Steps, Watch};
pub use levels::{Direction, LEVEL_COLUMNS};
pub use method::tuning::UNIT_DIGITS;
pub use segments::{DETAIL_COLUMNS, Explained};

/// Why there is no explanation.
#[derive(Debug)]
pub enum Error {
    /// The input cannot be explained, for this reason.
    Input(String),
    /// [`Progress`] said to stop.
    Stopped,
    /// A kernel failed.
    Arrow(arrow::error::ArrowError),
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::Arrow(error)
    }
}

type Result<T> = std::result::Result<T, Error>;
