//! Cuts a large file at line ends, so that its parts can be checked and read in parallel.
//!
//! A cut may fall inside quotes. The part before it then ends too soon, and is read again together with the next.

use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::source::{Origin, WHOLE};

pub(crate) const PART_BYTES: u64 = 8 << 20;
/// How far a line end is looked for.
const REACH: u64 = 1 << 16;

/// Whole records of a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    pub(crate) bytes: Range<u64>,
    /// The line that it starts on, from 1.
    pub(crate) line: usize,
    /// How many records come before it, and how many it has.
    pub(crate) before: usize,
    pub(crate) records: usize,
    /// The lines of the records that are no rows, in order.
    pub(crate) left_out: Vec<usize>,
    /// One for each chunk of its bytes, once it has been checked.
    pub(crate) checksums: Vec<u32>,
}

impl Part {
    pub(crate) fn of(bytes: Range<u64>) -> Self {
        Self { bytes, line: 1, before: 0, records: 0, left_out: Vec::new(), checksums: Vec::new() }
    }

    pub(crate) fn whole() -> Self {
        Self::of(WHOLE)
    }

    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.records - self.left_out.len()
    }
}

/// Parts of about `size` bytes, which is even. Their lines and records are not yet known.
pub(crate) fn cut(origin: &Origin, encoding: &'static Encoding, size: u64) -> Result<Vec<Part>> {
    let line_end: &[u8] = match encoding {
        _ if encoding == UTF_16LE => b"\n\0",
        _ if encoding == UTF_16BE => b"\0\n",
        _ if encoding.is_ascii_compatible() => b"\n",
        _ => return Ok(vec![Part::whole()]),
    };
    let Some(mut file) = origin.seekable()? else { return Ok(vec![Part::whole()]) };
    let (length, mut starts, mut bytes) = (file.metadata()?.len(), vec![0], Vec::new());
    for near in (1..length / size).map(|part| part * size) {
        bytes.clear();
        file.seek(SeekFrom::Start(near))?;
        file.by_ref().take(REACH.min(size)).read_to_end(&mut bytes)?;
        let found = bytes.chunks(line_end.len()).position(|unit| unit == line_end);
        starts.extend(found.map(|units| near + ((units + 1) * line_end.len()) as u64));
    }
    starts.push(WHOLE.end);
    Ok(starts.windows(2).map(|pair| Part::of(pair[0]..pair[1])).collect())
}

/// What was found in a part.
pub(crate) struct Outcome<T> {
    pub found: T,
    pub records: usize,
    /// The line after its last.
    pub line: usize,
    pub checksums: Vec<u32>,
}

/// Runs `check` on every part, and sets the parts' lines and records. `merge` gets what was found in each, in order,
/// with how much its lines are too low.
pub(crate) fn check_all<T: Send>(
    parts: &mut Vec<Part>,
    check: impl Fn(&Part) -> Result<Outcome<T>> + Sync,
    mut merge: impl FnMut(T, usize),
) -> Result<()> {
    let outcomes: Vec<_> = parts.par_iter().with_max_len(1).map(&check).collect();
    let (mut left, mut line, mut before) = (std::mem::take(parts).into_iter().zip(outcomes), 1, 0);
    while let Some((mut part, mut outcome)) = left.next() {
        let mut assumed = std::mem::replace(&mut part.line, line);
        part.before = before;
        while outcome.as_ref().is_err_and(|error| error.is_cut_short)
            && let Some((next, _)) = left.next()
        {
            part.bytes.end = next.bytes.end;
            (outcome, assumed) = (check(&part), line);
        }
        // An error must name the true line.
        let outcome =
            outcome.map_err(|error| if part.bytes.start > 0 { check(&part).err().unwrap_or(error) } else { error })?;
        merge(outcome.found, line - assumed);
        (part.records, part.checksums) = (outcome.records, outcome.checksums);
        (line, before) = (line + outcome.line - assumed, before + outcome.records);
        parts.push(part);
    }
    Ok(())
}
