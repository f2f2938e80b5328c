//! The options with which a user overrides detection.

use serde::{Deserialize, Serialize};

/// Overrides. Whatever is left at its default is detected.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Options {
    /// The ASCII character between fields.
    pub delimiter: Option<u8>,
    /// Whether `"` is an ordinary character.
    pub ignore_quotes: bool,
    /// How a quote is written inside quotes.
    pub escape: Option<Escape>,
    /// A WHATWG label, such as `shift_jis`.
    pub encoding: Option<String>,
    /// Whether the table's first row names its columns.
    pub header: Option<bool>,
    /// The rows below the names that belong to the header too, such as units.
    pub more_header_rows: usize,
    /// The number of lines above the table.
    pub skip: Option<usize>,
    /// The most rows to read.
    pub rows: Option<usize>,
    /// Whether a short row is filled with NULLs.
    pub pad: bool,
    /// A `strftime` pattern for dates or timestamps, or `excel` for serial numbers.
    pub date_format: Option<String>,
    /// The mark before a fraction.
    pub decimal: Option<Decimal>,
    /// What means NULL in every column, beside an empty field.
    pub nulls: Option<Vec<String>>,
    /// Whether the columns that `types` leaves out are text.
    pub all_text: bool,
    /// Columns by name, with their types.
    pub types: Vec<(String, Type)>,
    /// The columns in which an empty cell repeats the one above.
    pub fill: Vec<String>,
    /// What becomes of rows of totals.
    pub totals: Totals,
    /// A workbook's sheet. By default it is the first that is shown and holds a table.
    pub sheet: Option<Sheet>,
    /// The cells of that sheet, such as `B3:F20`.
    pub range: Option<String>,
}

impl Options {
    /// The type that the user gave a column.
    pub(crate) fn type_of(&self, name: &str) -> Option<Type> {
        let given = self.types.iter().find(|(given, _)| given.eq_ignore_ascii_case(name));
        given.map(|(_, given)| *given).or(self.all_text.then_some(Type::Text))
    }
}

/// What becomes of rows of totals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Totals {
    /// They are left out if their numbers agree with the other rows.
    #[default]
    Auto,
    /// They are rows like any other.
    Keep,
    /// As `Auto`, and the rows that it keeps with a notice are left out too.
    Drop,
}

/// How a quote is written inside quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Escape {
    /// `""`, as the standard has it.
    Doubled,
    /// `\"`, with `\\` for a backslash, as Spark and MySQL write it.
    Backslash,
}

/// A sheet of a workbook.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Sheet {
    /// By its name.
    Named(String),
    /// By its position, from 1.
    Numbered(usize),
}

/// The mark before a fraction. The other one may separate thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Decimal {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// What a column can be read as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Type {
    /// `Utf8`
    Text,
    /// `Boolean`
    Boolean,
    /// `Int64`
    Integer,
    /// `Float64`
    Float,
    /// `Date32`
    Date,
    /// `Timestamp`
    Timestamp,
}
