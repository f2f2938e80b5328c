//! Why a file cannot be read.

use std::fmt;

/// A cause and, where there is one, the option that gets past it.
#[derive(Clone, Debug)]
pub struct Error {
    message: String,
    names_an_option: bool,
}

impl Error {
    pub(crate) fn new(message: String) -> Self {
        Self { message, names_an_option: false }
    }

    /// An error whose message advises passing an option.
    pub(crate) fn with_option(message: String) -> Self {
        Self { message, names_an_option: true }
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

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::new(error.to_string())
    }
}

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
#[derive(Clone, Debug)]
pub(crate) struct Witness {
    pub line: usize,
    pub start: String,
}

impl Witness {
    pub fn new(line: usize, value: &str) -> Self {
        Self { line, start: value.chars().take(60).collect() }
    }
}

impl fmt::Display for Witness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}' on line {}", self.start, self.line)
    }
}
