//! Why a file cannot be read.

use std::fmt;

/// A cause and, where there is one, the option that gets past it.
#[derive(Clone, Debug)]
pub struct Error(pub(crate) String);

/// The result of reading a file.
pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self(error.to_string())
    }
}

macro_rules! fail {
    ($($message:tt)*) => { Err($crate::Error(format!($($message)*))) };
}
pub(crate) use fail;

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
