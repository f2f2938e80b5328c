//! Detects how a table was saved as CSV, JSON or a workbook, and streams it as Arrow batches.
//!
//! [`Checked::new`] finds the encoding, guesses the layout from the first rows, and then checks every row, in parts that
//! run in parallel. [`Checked::findings`] chooses types that fit the whole file. The [`Form`] reads any [`Part`] by itself,
//! also on another machine. Only a workbook's sheet is held in memory.

mod archive;
mod batches;
mod cells;
mod change;
mod checked;
mod code_pages;
mod column;
mod csv;
mod dates;
mod encoding;
mod error;
mod fits;
mod form;
mod json;
mod kind;
mod missing;
mod names;
mod notices;
mod numbers;
mod options;
mod parts;
mod profile;
mod source;
mod stored;
mod widen;
mod words;
mod workbook;

pub use archive::members;
pub use batches::{Batches, Wanted};
pub use change::Version;
pub use checked::{Checked, Findings, Hint};
pub use column::Conventions;
pub use error::{Error, Result};
pub use form::{Form, schema_as_bytes};
pub use kind::Kind;
pub use options::{Decimal, Escape, Options, Sheet, Totals, Type};
pub use parts::Part;
pub use source::{Origin, Stop};
pub use widen::widen;
