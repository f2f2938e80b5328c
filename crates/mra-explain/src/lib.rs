//! Explains a change in a sum or a ratio, for `root_causes` and `explain_change`. It depends on Arrow, not on DataFusion.
//!
//! 1. A [`Change`] holds the rows as `mra-cube`'s loaders have coded them, in memory or on disk.
//! 2. One search of the lattice picks out the regions that say something new.
//! 3. The rows are grouped into *cells* by all their dimensions. If that gives too many, only the values of those regions are kept apart.
//! 4. `mra-stats` weighs the cells, and gives [causes](Change::root_causes) or [segments](Change::segments).
//!
//! This crate is an implementation detail of `datafusion-mra`, and its API may change in any release.

mod causes;
mod change;
mod columns;
mod conditions;
mod own_totals;
mod rare_values;
mod screen;
mod segments;

pub use causes::Cause;
pub use change::{Change, Progress, Term};
pub use columns::{Column, Ranges};
pub use segments::Explained;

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
