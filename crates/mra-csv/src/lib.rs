//! Detects how a CSV file was saved, and streams it as Arrow batches.
//!
//! [`CsvFile::sniff`] finds the encoding, guesses the layout from the first rows, and then checks every
//! row. So the schema fits the whole file, which is never held in memory.

mod batches;
mod column;
mod dates;
mod encoding;
mod error;
mod file;
mod layout;
mod numbers;
mod options;
mod profile;
mod records;
mod rows;
mod source;

pub use batches::Batches;
pub use error::{Error, Result};
pub use file::{CsvFile, Plain};
pub use options::{Decimal, Options, Type};
