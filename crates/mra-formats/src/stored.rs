//! The types that a workbook gives its cells.

use crate::dates;
use crate::error::Witness;
use crate::profile::First;

/// How a sheet stores a value. Only text has a spelling that must be detected.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stored {
    #[default]
    Text,
    /// Written with a decimal point, whatever the text beside it has.
    Number,
    /// Written as in ISO 8601.
    Date,
}

impl Stored {
    pub fn is_number(self) -> bool {
        self == Self::Number
    }
}

/// How a column's cells are stored.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub first_number: First,
    pub numbers: usize,
    /// The numbers that could be a count of days.
    pub serials: usize,
    pub dates: usize,
}

impl Tally {
    pub fn add(&mut self, text: &str, stored: Stored, line: usize) {
        if stored.is_number() {
            self.first_number.get_or_insert_with(|| Witness::new(line, text));
            self.numbers += 1;
            self.serials += usize::from(dates::serial(text).is_some());
        }
        self.dates += usize::from(stored == Stored::Date);
    }
}
