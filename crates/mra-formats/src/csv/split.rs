//! From text to fields.
//!
//! The `csv` crate lets a stray quote swallow the rows after it, and cannot say whether a field was quoted.

use super::record::Record;
use crate::Escape;
use crate::encoding::Text;
use crate::error::{Error, Result, fail, fail_with_option};

/// Bounds the memory that an unclosed quote can take.
const MAX_RECORD_BYTES: usize = 32 << 20;
const MAX_FIELDS: usize = 100_000;
const QUOTE_ADVICE: &str = "close it, or pass quote => '' if quotes are ordinary characters";

pub(crate) struct Splitter {
    text: Text,
    chunk: String,
    /// A bit for each byte of `chunk` that is a delimiter, a quote or a line end.
    marks: Vec<u64>,
    at: usize,
    pub line: usize,
    /// A line feed stands for no delimiter.
    delimiter: u8,
    /// `None` if quotes are ordinary characters.
    escape: Option<Escape>,
    /// The first line with a quote that the other way of escaping would explain.
    pub odd_quote: Option<usize>,
}

impl Splitter {
    pub fn new(text: Text, delimiter: Option<u8>, escape: Option<Escape>) -> Self {
        let delimiter = delimiter.unwrap_or(b'\n');
        Self { text, chunk: String::new(), marks: Vec::new(), at: 0, line: 1, delimiter, escape, odd_quote: None }
    }

    pub fn checksums(&self) -> Vec<u32> {
        self.text.checksums()
    }

    pub fn skip_lines(&mut self, count: usize) -> Result<()> {
        let mut text = String::new();
        while self.line <= count && self.peek()?.is_some() {
            text.clear();
            self.copy_until(&mut text, [b'\n'; 2])?;
            self.end_line()?;
        }
        Ok(())
    }

    /// Reads the next record into `record`. Returns `false` at the end of the file.
    #[inline]
    pub fn read(&mut self, record: &mut Record) -> Result<bool> {
        if self.read_simple(record).is_some() { Ok(true) } else { self.read_any(record) }
    }

    /// Reads a record by its marks alone, if it lies in this chunk, and no field has edge spaces, inner quotes or line ends.
    #[inline]
    fn read_simple(&mut self, record: &mut Record) -> Option<()> {
        let (bytes, first, mut word) = (self.chunk.as_bytes(), self.at, self.at / 64);
        let mut bits = self.marks.get(word)? & (u64::MAX << (first % 64));
        let mut next = || {
            while bits == 0 {
                word += 1;
                bits = *self.marks.get(word)?;
            }
            let at = word * 64 + bits.trailing_zeros() as usize;
            bits &= bits - 1;
            Some((at, *bytes.get(at)?))
        };
        let may_be_space = |at: usize| bytes[at] <= b' ' || bytes[at] == 0xa0;
        record.clear(self.line);
        let mut start = first;
        let end = loop {
            let (mut end, mut mark) = next()?;
            let mut span = (start, end);
            if mark == b'"' {
                let mut close = next().filter(|_| end == start)?;
                while close.1 != b'"' {
                    close = next().filter(|_| !matches!(close.1, b'\n' | b'\r'))?;
                }
                (end, mark) = next().filter(|&(at, mark)| at == close.0 + 1 && mark != b'"')?;
                (span, record.has_quotes) = ((start + 1, close.0), true);
            } else if start < end && (may_be_space(start) | may_be_space(end - 1)) {
                return None;
            }
            record.spans.push(((span.0 - first) as u32, (span.1 - first) as u32));
            start = end + 1;
            match mark {
                b'\n' => break start,
                b'\r' => break start + usize::from(*bytes.get(start)? == b'\n'),
                _ => {}
            }
        };
        record.text.push_str(&self.chunk[first..end]);
        (self.at, self.line) = (end, self.line + 1);
        Some(())
    }

    fn read_any(&mut self, record: &mut Record) -> Result<bool> {
        record.clear(self.line);
        if self.peek()?.is_none() {
            return Ok(false);
        }
        loop {
            let start = record.text.len() as u32;
            self.field(record)?;
            record.spans.push((start, record.text.len() as u32));
            if record.width() > MAX_FIELDS {
                return fail!("line {} has more than {MAX_FIELDS} fields", record.line);
            }
            if matches!(self.peek()?, None | Some(b'\n' | b'\r')) {
                self.end_line()?;
                return Ok(true);
            }
            self.at += 1;
        }
    }

    fn field(&mut self, record: &mut Record) -> Result<()> {
        while self.peek()?.is_some_and(|byte| matches!(byte, b' ' | b'\t') && byte != self.delimiter) {
            self.at += 1;
        }
        let (start, line) = (record.text.len(), self.line);
        let is_quoted = self.escape.is_some() && self.eat(b'"')?;
        if is_quoted {
            record.has_quotes = true;
            self.quoted(&mut record.text)?;
        }
        let rest = record.text.len();
        self.copy_until(&mut record.text, [self.delimiter; 2])?;

        // Spaces, and the end-of-file mark of DOS.
        let kept = record.text[rest..].trim_end_matches([' ', '\t', '\u{a0}', '\u{1a}']).len();
        record.text.truncate(rest + kept);

        if !is_quoted && self.escape.is_some() && record.text[start..].contains('"') {
            self.unquoted(&mut record.text, start);
        }
        if is_quoted && kept > 0 {
            let inside = &record.text[start..rest];
            if self.escape == Some(Escape::Backslash) || inside.ends_with('\\') || inside.contains("\\\"") {
                self.odd_quote.get_or_insert(line);
            }
            if self.line > line {
                return fail_with_option!("the quote on line {line} does not end with its field; {QUOTE_ADVICE}");
            }
            // As in `"Big" Joe`, the quotes are part of the value.
            record.text.insert(rest, '"');
            record.text.insert(start, '"');
        }
        Ok(())
    }

    /// Python's writer escapes a field's quotes without putting the field in quotes.
    fn unquoted(&mut self, text: &mut String, start: usize) {
        let field = &text[start..];
        let are_escaped = field.matches('"').count() == field.matches("\\\"").count();
        if are_escaped != (self.escape == Some(Escape::Backslash)) {
            self.odd_quote.get_or_insert(self.line);
        } else if are_escaped {
            let plain = Vec::from_iter(field.split("\\\\").map(|piece| piece.replace("\\\"", "\""))).join("\\");
            text.replace_range(start.., &plain);
        }
    }

    fn quoted(&mut self, text: &mut String) -> Result<()> {
        let (line, escape) = (self.line, if self.escape == Some(Escape::Backslash) { b'\\' } else { b'"' });
        loop {
            self.copy_until(text, [b'"', escape])?;
            if escape == b'\\' && self.eat(b'\\')? {
                let escaped = self.peek()?.filter(|next| matches!(next, b'"' | b'\\'));
                self.at += usize::from(escaped.is_some());
                text.push(escaped.map_or('\\', char::from));
            } else if self.eat(b'"')? {
                if !self.eat(b'"')? {
                    return Ok(());
                }
                text.push('"');
            } else if self.peek()?.is_none() || text.len() > MAX_RECORD_BYTES / 2 {
                let error = Error::with_option(format!("the quote on line {line} is never closed; {QUOTE_ADVICE}"));
                return Err(if self.peek()?.is_none() { error.cut_short() } else { error });
            } else {
                text.push_str(self.end_line()?);
            }
        }
    }

    /// Stops before one of `stops`, which are ASCII, or the end of the line.
    fn copy_until(&mut self, text: &mut String, stops: [u8; 2]) -> Result<()> {
        while self.peek()?.is_some() {
            let rest = &self.chunk[self.at..];
            let found =
                rest.bytes().position(|byte| byte == stops[0] || byte == stops[1] || byte == b'\n' || byte == b'\r');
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

    /// Compares 64 bytes at a time, in a loop that the compiler vectorises, and gathers the results by multiplying.
    fn mark(&mut self) {
        // Without marks, every record is read byte by byte.
        if self.escape == Some(Escape::Backslash) && self.chunk.contains('\\') {
            return;
        }
        let (delimiter, quote) = (self.delimiter, if self.escape.is_some() { b'"' } else { b'\n' });
        let marks = |block: &[u8; 64]| {
            let mut flags = [0; 64];
            for (flag, &byte) in flags.iter_mut().zip(block) {
                *flag = u8::from((byte == delimiter) | (byte == quote) | (byte == b'\n') | (byte == b'\r'));
            }
            let gathered = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
            flags.as_chunks().0.iter().rev().fold(0, |bits, eight| bits << 8 | gathered(eight))
        };
        let (blocks, rest) = self.chunk.as_bytes().as_chunks();
        let mut last = [0; 64];
        last[..rest.len()].copy_from_slice(rest);
        self.marks.extend(blocks.iter().map(marks).chain([marks(&last)]));
    }

    #[inline]
    fn peek(&mut self) -> Result<Option<u8>> {
        if self.at == self.chunk.len() {
            self.at = 0;
            self.marks.clear();
            self.text.read(&mut self.chunk, self.line)?;
            self.mark();
        }
        Ok(self.chunk.as_bytes().get(self.at).copied())
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::source::{Source, Stop};

    #[test]
    fn marks_give_the_records_that_bytes_do() {
        let pieces = ["a", "a long value", ",", ",", "\n", "\r\n", "\r", "\"", "\"x,y\"", " ", "à", "\u{a0}", "\t"];
        let (mut rng, mut simple) = (StdRng::seed_from_u64(1), 0);
        for round in 0..5000 {
            let text: String = (0..rng.random_range(0..60)).map(|_| *pieces.choose(&mut rng).unwrap()).collect();
            let [mut quick, mut slow] = [(); 2].map(|()| {
                let source = Source::new(Box::new(std::io::Cursor::new(text.clone())), &Stop::default());
                Splitter::new(
                    Text::new(source, encoding_rs::UTF_8, true),
                    [Some(b','), Some(b'\t'), None][round % 3],
                    (round % 5 > 0).then_some(Escape::Doubled),
                )
            });
            let (mut found, mut expected) = (Record::default(), Record::default());
            while let Ok(true) = slow.read_any(&mut expected) {
                let is_simple = quick.read_simple(&mut found).is_some();
                assert!(is_simple || quick.read_any(&mut found).unwrap());
                assert!(found.fields().eq(expected.fields()), "{text:?}");
                assert_eq!((found.line, found.is_blank()), (expected.line, expected.is_blank()));
                simple += usize::from(is_simple);
            }
        }
        assert!(simple > 5000, "{simple}");
    }
}
