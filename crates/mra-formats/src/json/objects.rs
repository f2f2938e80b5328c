//! Cuts JSON text into its objects.

use encoding_rs::Encoding;
use serde::Deserialize;

use crate::Part;
use crate::encoding::Text;
use crate::error::{Error, Result, fail};
use crate::source::{Origin, Stop};

const MAX_OBJECT_BYTES: usize = 256 << 20;

/// The text of each object in turn. Neither `serde_json` nor Arrow streams an array's objects, or takes Python's `NaN`.
pub(crate) struct Objects {
    text: Text,
    chunk: String,
    at: usize,
    pub line: usize,
    pub is_in_array: bool,
    pub object: Vec<u8>,
    /// The line on which `object` starts.
    pub start: usize,
}

impl Objects {
    pub fn new(origin: &Origin, part: &Part, encoding: &'static Encoding, stop: &Stop) -> Result<Self> {
        let text = Text::new(origin.open(part, stop)?, encoding, part.bytes.start == 0);
        Ok(Self {
            text,
            chunk: String::new(),
            at: 0,
            line: part.line,
            is_in_array: false,
            object: Vec::new(),
            start: 0,
        })
    }

    /// Reads the next object into `object`. Returns `false` after the last.
    pub fn advance(&mut self) -> Result<bool> {
        let (mut depth, mut is_in_string, mut is_escaped) = (0, false, false);
        self.object.clear();
        loop {
            for &byte in &self.chunk.as_bytes()[self.at..] {
                self.at += 1;
                self.line += usize::from(byte == b'\n');
                match byte {
                    _ if is_in_string => {
                        (is_in_string, is_escaped) = (is_escaped || byte != b'"', !is_escaped && byte == b'\\')
                    }
                    b'{' if depth == 0 => (depth, self.start) = (1, self.line),
                    b'[' | b']' if depth == 0 && self.is_in_array == (byte == b']') => self.is_in_array = byte == b'[',
                    // Files that were joined keep their byte-order marks.
                    b' ' | b'\t' | b'\r' | b'\n' | b',' | 0x1a | 0x1e | 0xef | 0xbb | 0xbf if depth == 0 => {}
                    _ if depth == 0 => return fail!("line {} has something other than a JSON object", self.line),
                    b'"' => is_in_string = true,
                    b'{' => depth += 1,
                    b'}' if depth == 1 => {
                        self.object.push(byte);
                        return Ok(true);
                    }
                    b'}' => depth -= 1,
                    b'N' if self.object.ends_with(b"Na") => {
                        self.object.splice(self.object.len() - 2.., *b"null");
                        continue;
                    }
                    _ => {}
                }
                if depth > 0 {
                    self.object.push(byte);
                }
            }
            if self.object.len() > MAX_OBJECT_BYTES {
                return fail!("the object on line {} is longer than {} MiB", self.start, MAX_OBJECT_BYTES >> 20);
            }
            self.at = 0;
            if !self.text.read(&mut self.chunk, self.line)? {
                return match (depth, self.is_in_array) {
                    (0, false) => Ok(false),
                    (0, true) => Err(Error::new("the array is never closed".into()).cut_short()),
                    _ => Err(Error::new(format!("the object on line {} is never closed", self.start)).cut_short()),
                };
            }
        }
    }

    /// Whether a second object follows the first.
    pub fn has_another(origin: &Origin, encoding: &'static Encoding, stop: &Stop) -> Result<bool> {
        let mut objects = Self::new(origin, &Part::whole(), encoding, stop)?;
        Ok(objects.advance()? && objects.advance()?)
    }

    pub fn checksums(&self) -> Vec<u32> {
        self.text.checksums()
    }

    pub fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_slice(&self.object).map_err(|error| self.invalid(&error))
    }

    /// The error of parsing the object, or one of its values.
    pub fn invalid(&self, error: &serde_json::Error) -> Error {
        let problem = error.to_string();
        let problem = problem.rsplit_once(" at line ").map_or(&*problem, |(problem, _)| problem);
        Error::new(format!("line {} is not valid JSON: {problem}", self.start + error.line().saturating_sub(1)))
    }
}
