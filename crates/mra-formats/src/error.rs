//! Why a file cannot be read.

use std::fmt;

/// A cause and, where there is one, the option that gets past it.
#[derive(Clone, Debug)]
pub struct Error {
    message: String,
    names_an_option: bool,
    is_empty: bool,
    /// Whether the text ended inside a record, as a part does that was cut at a line end in quotes.
    pub(crate) is_cut_short: bool,
}

impl Error {
    pub(crate) fn new(message: String) -> Self {
        Self { message, names_an_option: false, is_empty: false, is_cut_short: false }
    }

    /// An error whose message advises passing an option.
    pub(crate) fn with_option(message: String) -> Self {
        Self { names_an_option: true, ..Self::new(message) }
    }

    /// The error of a file that has nothing in it.
    pub(crate) fn empty(message: &str) -> Self {
        Self { is_empty: true, ..Self::new(message.into()) }
    }

    /// Whether the file has neither rows nor names, so that a folder loses nothing without it.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    pub(crate) fn cut_short(self) -> Self {
        Self { is_cut_short: true, ..self }
    }

    /// Prefixes the message with the name of the column at fault.
    pub(crate) fn in_column(self, name: &str) -> Self {
        Self { message: format!("column {name}: {}", self.message), ..self }
    }

    /// Whether the message advises passing one of the [`Options`](crate::Options), so that a caller can add where
    /// options go.
    pub fn names_an_option(&self) -> bool {
        self.names_an_option
    }
}

/// The result of reading a file.
pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

macro_rules! from {
    ($($kind:ty),*) => {$(
        impl From<$kind> for Error {
            fn from(error: $kind) -> Self {
                Self::new(error.to_string())
            }
        }
    )*};
}
from!(std::io::Error, arrow::error::ArrowError, calamine::Error, zip::result::ZipError);

macro_rules! fail {
    ($($message:tt)*) => { Err($crate::Error::new(format!($($message)*))) };
}
pub(crate) use fail;

/// Like `fail!`, for a message that advises passing an option.
macro_rules! fail_with_option {
    ($($message:tt)*) => { Err($crate::Error::with_option(format!($($message)*))) };
}
pub(crate) use fail_with_option;

/// A value that an error can point at.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Witness {
    pub line: usize,
    pub start: String,
}

impl Witness {
    /// How many characters of a value are kept.
    pub const LENGTH: usize = 60;

    pub fn new(line: usize, value: &str) -> Self {
        Self { line, start: value.chars().take(Self::LENGTH).collect() }
    }
}

impl fmt::Display for Witness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}' on line {}", self.start, self.line)
    }
}

/// What follows the first of `count` values in a notice.
pub(crate) fn and_more(count: usize) -> String {
    if count > 1 { format!(", and {} more like it,", count - 1) } else { String::new() }
}
