//! The types that a workbook gives its cells.

use crate::dates;
use crate::error::Witness;
use crate::fits::First;

/// How a sheet stores a value. Only text has a spelling that must be detected.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stored {
    #[default]
    Text,
    /// Written with a decimal point, whatever the text beside it has.
    Number,
    /// Written as in ISO 8601.
    Date,
    /// A number that is merged over several rows and is taken for a label, in a row after the first.
    Repeated,
    /// Empty, and merged with a number above it.
    Below,
    /// Empty, and merged with a value on its left.
    Beside,
}

impl Stored {
    pub fn is_number(self) -> bool {
        matches!(self, Self::Number | Self::Repeated)
    }
}

/// How a column's cells are stored.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub texts: usize,
    pub first_number: First,
    pub numbers: usize,
    /// The numbers that could be a count of days.
    pub serials: usize,
    pub dates: usize,
    /// The first line with each kind of merged cell.
    pub repeated: Option<usize>,
    pub below: Option<usize>,
    pub beside: Option<usize>,
}

impl Tally {
    pub fn add(&mut self, text: &str, stored: Stored, line: usize) {
        if stored.is_number() {
            self.first_number.get_or_insert_with(|| Witness::new(line, text));
            self.numbers += 1;
            self.serials += usize::from(dates::serial(text).is_some());
        }
        match stored {
            Stored::Text => self.texts += 1,
            Stored::Number => {}
            Stored::Date => self.dates += 1,
            Stored::Repeated => self.repeated = self.repeated.or(Some(line)),
            Stored::Below => self.below = self.below.or(Some(line)),
            Stored::Beside => self.beside = self.beside.or(Some(line)),
        }
    }
}
