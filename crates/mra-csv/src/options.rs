//! The options with which a user overrides detection.

/// Overrides. Whatever is left at its default is detected.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    /// The ASCII character between fields.
    pub delimiter: Option<u8>,
    /// Whether `"` is an ordinary character.
    pub ignore_quotes: bool,
    /// A WHATWG label, such as `shift_jis`.
    pub encoding: Option<String>,
    /// Whether the table's first row names its columns.
    pub header: Option<bool>,
    /// The number of lines above the table.
    pub skip: Option<usize>,
    /// The most rows to read.
    pub rows: Option<usize>,
    /// Whether a short row is filled with NULLs.
    pub pad: bool,
    /// A `strftime` pattern for dates or timestamps.
    pub date_format: Option<String>,
    /// The mark before a fraction.
    pub decimal: Option<Decimal>,
    /// What means NULL in every column, beside an empty field.
    pub nulls: Option<Vec<String>>,
    /// Whether the columns that `types` leaves out are text.
    pub all_text: bool,
    /// Columns by name, with their types.
    pub types: Vec<(String, Type)>,
}

/// The mark before a fraction. The other one may separate thousands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decimal {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// What a column can be read as.
#[derive(Clone, Copy, Debug, PartialEq)]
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

/// How statistics packages, databases and spreadsheets write a missing value.
const MISSING: [&str; 18] = [
    "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "(null)", "none", "nil", "\\N", "-", "--", "–",
    "—", ".",
];

impl Options {
    /// Whether this is NULL even in a column of text.
    pub(crate) fn is_null(&self, text: &str) -> bool {
        text.is_empty() || self.nulls.as_ref().is_some_and(|nulls| nulls.iter().any(|null| null == text))
    }

    /// Whether this is NULL among numbers or dates. Among text, `NA` may be Namibia.
    pub(crate) fn is_missing(&self, text: &str) -> bool {
        !text.ends_with(|last: char| last.is_ascii_digit())
            && self.nulls.is_none()
            && (text.trim().is_empty() || MISSING.iter().any(|word| word.eq_ignore_ascii_case(text)))
    }
}
