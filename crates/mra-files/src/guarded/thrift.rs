//! Walks a struct in Thrift's compact protocol, and allocates nothing.
//!
//! The `parquet` crate keeps its page headers private, and version 59 reserves memory for some lists before it has seen that
//! their items are there.

use datafusion::common::Result;

use super::errors::damaged;

/// Parquet's own structs go less than ten deep.
const MOST_DEPTH: usize = 32;

/// Told the field numbers that lead to an integer, and its value.
type Visit<'a> = &'a mut dyn FnMut(&[i16], i64);

/// The length of the struct at the start of `bytes`. Fails unless all that it announces is there.
pub(super) fn walk(bytes: &[u8], visit: Visit) -> Result<usize> {
    let mut walker = Walker { rest: bytes, path: [0; MOST_DEPTH], visit };
    let walked = walker.fields(0, 0).map(|()| bytes.len() - walker.rest.len());
    walked.ok_or_else(|| damaged("its metadata is not valid Thrift"))
}

struct Walker<'a, 'b> {
    rest: &'a [u8],
    path: [i16; MOST_DEPTH],
    visit: Visit<'b>,
}

impl Walker<'_, '_> {
    fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn skip(&mut self, length: u64) -> Option<()> {
        self.rest.split_off(..usize::try_from(length).ok()?).map(drop)
    }

    fn unsigned(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
    }

    /// `level` counts the structs around this one, and `depth` the collections too.
    fn fields(&mut self, level: usize, depth: usize) -> Option<()> {
        let mut number = 0_i16;
        loop {
            let header = self.byte()?;
            number = match (header >> 4, header & 0xf) {
                (_, 0) => return Some(()),
                (0, _) => self.signed()?.try_into().ok()?,
                (step, _) => number.checked_add(step.into())?,
            };
            *self.path.get_mut(level)? = number;
            // A Boolean field's value is its type.
            if !matches!(header & 0xf, 1 | 2) {
                self.value(header & 0xf, level + 1, depth + 1)?;
            }
        }
    }

    /// Each value takes at least a byte, so a false count soon runs out of them.
    fn value(&mut self, kind: u8, level: usize, depth: usize) -> Option<()> {
        match kind {
            _ if depth > MOST_DEPTH => None,
            // Boolean and byte
            1..=3 => self.skip(1),
            // Integers
            4..=6 => self.signed().map(|value| (self.visit)(&self.path[..level], value)),
            // Double
            7 => self.skip(8),
            // Binary
            8 => self.unsigned().and_then(|length| self.skip(length)),
            // List and set
            9 | 10 => {
                let header = self.byte()?;
                let count = if header >> 4 == 15 { self.unsigned()? } else { (header >> 4).into() };
                (0..count).try_for_each(|_| self.value(header & 0xf, level, depth + 1))
            }
            // Map
            11 => {
                let count = self.unsigned()?;
                let kinds = if count == 0 { 0 } else { self.byte()? };
                (0..count).try_for_each(|_| {
                    [kinds >> 4, kinds & 0xf].into_iter().try_for_each(|kind| self.value(kind, level, depth + 1))
                })
            }
            12 => self.fields(level, depth),
            // UUID
            13 => self.skip(16),
            _ => None,
        }
    }
}
