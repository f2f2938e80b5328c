//! From text to fields.
//!
//! The `csv` crate lets a stray quote swallow the rows after it, and cannot say whether a field was quoted.

use crate::encoding::Text;
use crate::error::{Result, fail, fail_with_option};

/// Bounds the memory that an unclosed quote can take.
const MAX_RECORD_BYTES: usize = 32 << 20;
const MAX_FIELDS: usize = 100_000;
const QUOTE_ADVICE: &str = "close it, or pass quote => '' if quotes are ordinary characters";

#[derive(Clone, Debug, Default)]
pub(crate) struct Record {
    text: String,
    ends: Vec<usize>,
    has_quotes: bool,
    /// The line on which the record starts, from 1.
    pub line: usize,
}

impl Record {
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    /// The field at `index`, or an empty string past the last one.
    pub fn field(&self, index: usize) -> &str {
        let Some(&end) = self.ends.get(index) else { return "" };
        &self.text[index.checked_sub(1).map_or(0, |before| self.ends[before])..end]
    }

    pub fn fields(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|index| self.field(index))
    }

    /// The width without the empty fields at the end.
    pub fn filled_width(&self) -> usize {
        if self.text.is_empty() { 0 } else { self.ends.partition_point(|end| *end < self.text.len()) + 1 }
    }

    /// A lone `""` is how a table of one column writes NULL, so it is a row.
    pub fn is_blank(&self) -> bool {
        self.text.is_empty() && !(self.has_quotes && self.width() == 1)
    }
}

pub(crate) struct Records {
    text: Text,
    chunk: String,
    at: usize,
    line: usize,
    /// A line feed stands for no delimiter.
    delimiter: u8,
    reads_quotes: bool,
    is_regular: bool,
}

impl Records {
    pub fn new(text: Text, delimiter: Option<u8>, reads_quotes: bool) -> Self {
        let delimiter = delimiter.unwrap_or(b'\n');
        Self { text, chunk: String::new(), at: 0, line: 1, delimiter, reads_quotes, is_regular: reads_quotes }
    }

    /// Whether any reader would have found the same fields so far, even one that splits the file at line feeds.
    pub fn is_plain(&self) -> bool {
        self.is_regular && self.text.is_plain
    }

    pub fn skip_lines(&mut self, count: usize) -> Result<()> {
        let mut text = String::new();
        while self.line <= count && self.peek()?.is_some() {
            text.clear();
            self.copy_until(&mut text, b'\n')?;
            self.end_line()?;
            self.is_regular = false;
        }
        Ok(())
    }

    /// Reads the next record into `record`. Returns `false` at the end of the file.
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        record.text.clear();
        record.ends.clear();
        (record.line, record.has_quotes) = (self.line, false);
        if self.peek()?.is_none() {
            return Ok(false);
        }
        loop {
            self.field(record)?;
            record.ends.push(record.text.len());
            if record.width() > MAX_FIELDS {
                return fail!("line {} has more than {MAX_FIELDS} fields", record.line);
            }
            if matches!(self.peek()?, None | Some(b'\n' | b'\r')) {
                self.is_regular &= self.end_line()? != "\r";
                return Ok(true);
            }
            self.at += 1;
        }
    }

    fn field(&mut self, record: &mut Record) -> Result<()> {
        while self.peek()?.is_some_and(|byte| matches!(byte, b' ' | b'\t') && byte != self.delimiter) {
            self.at += 1;
            self.is_regular = false;
        }
        let (start, line) = (record.text.len(), self.line);
        let is_quoted = self.reads_quotes && self.eat(b'"')?;
        if is_quoted {
            record.has_quotes = true;
            self.quoted(&mut record.text)?;
        }
        let rest = record.text.len();
        self.copy_until(&mut record.text, self.delimiter)?;
        let full = record.text.len();
        // Spaces, and the end-of-file mark of DOS.
        let kept = record.text[rest..].trim_end_matches([' ', '\t', '\u{a0}', '\u{1a}']).len();
        record.text.truncate(rest + kept);
        self.is_regular &= rest + kept == full;
        if is_quoted && kept > 0 {
            if self.line > line {
                return fail_with_option!("the quote on line {line} does not end with its field; {QUOTE_ADVICE}");
            }
            // As in `"Big" Joe`, the quotes are part of the value.
            record.text.insert(rest, '"');
            record.text.insert(start, '"');
            self.is_regular = false;
        }
        Ok(())
    }

    fn quoted(&mut self, text: &mut String) -> Result<()> {
        let line = self.line;
        loop {
            self.copy_until(text, b'"')?;
            if self.eat(b'"')? {
                if !self.eat(b'"')? {
                    return Ok(());
                }
                text.push('"');
            } else if self.peek()?.is_none() || text.len() > MAX_RECORD_BYTES / 2 {
                return fail_with_option!("the quote on line {line} is never closed; {QUOTE_ADVICE}");
            } else {
                text.push_str(self.end_line()?);
                self.is_regular = false;
            }
        }
    }

    /// Stops before `stop`, which is ASCII, or the end of the line.
    fn copy_until(&mut self, text: &mut String, stop: u8) -> Result<()> {
        while self.peek()?.is_some() {
            let rest = &self.chunk[self.at..];
            let found = rest.bytes().position(|byte| byte == stop || byte == b'\n' || byte == b'\r');
            let length = found.unwrap_or(rest.len());
            text.push_str(&rest[..length]);
            self.at += length;
            if text.len() > MAX_RECORD_BYTES {
                return fail!("the row on line {} is longer than {} MiB", self.line, MAX_RECORD_BYTES >> 20);
            }
            if found.is_some() {
                break;
            }
        }
        Ok(())
    }

    fn end_line(&mut self) -> Result<&'static str> {
        self.line += 1;
        Ok(match (self.eat(b'\r')?, self.eat(b'\n')?) {
            (true, true) => "\r\n",
            (true, false) => "\r",
            (false, true) => "\n",
            (false, false) => "",
        })
    }

    fn eat(&mut self, byte: u8) -> Result<bool> {
        let is_next = self.peek()? == Some(byte);
        self.at += usize::from(is_next);
        Ok(is_next)
    }

    #[inline]
    fn peek(&mut self) -> Result<Option<u8>> {
        if self.at == self.chunk.len() {
            self.at = 0;
            self.text.read(&mut self.chunk, self.line)?;
        }
        Ok(self.chunk.as_bytes().get(self.at).copied())
    }
}
