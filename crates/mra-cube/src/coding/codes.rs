//! Columns of small integers.

/// One column of a batch, in the narrowest integers that hold its codes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Codes {
    Bytes(Vec<u8>),
    Shorts(Vec<u16>),
    Words(Vec<u32>),
}

/// Evaluates `$body` with `$codes` bound to an iterator of `usize`, compiled once for each width.
macro_rules! with_codes {
    ($column:expr, |$codes:ident| $body:expr) => {
        with_codes!($column, .., |$codes| $body)
    };
    ($column:expr, $rows:expr, |$codes:ident| $body:expr) => {
        with_codes!(@each $column, $rows, $codes, $body, Bytes Shorts Words)
    };
    (@each $column:expr, $rows:expr, $codes:ident, $body:expr, $($width:ident)*) => {
        match $column {
            $($crate::coding::codes::Codes::$width(narrow) => {
                let $codes = narrow[$rows].iter().map(|&code| code as usize);
                $body
            })*
        }
    };
}
pub(crate) use with_codes;

impl Codes {
    pub fn collect(codes: impl Iterator<Item = u32>, distinct: usize) -> Self {
        match distinct {
            0..=0x100 => Self::Bytes(codes.map(|code| code as u8).collect()),
            0x101..=0x1_0000 => Self::Shorts(codes.map(|code| code as u16).collect()),
            _ => Self::Words(codes.collect()),
        }
    }

    /// So many `rows` from all the `parts`, whose codes are below `distinct`.
    pub fn concat<'a>(parts: impl Iterator<Item = &'a Self>, distinct: usize, rows: usize) -> Self {
        fn joined<'a, T>(parts: impl Iterator<Item = &'a Codes>, rows: usize, narrow: impl Fn(usize) -> T) -> Vec<T> {
            let mut all = Vec::with_capacity(rows);
            parts.for_each(|part| with_codes!(part, |codes| all.extend(codes.map(&narrow))));
            all
        }
        match distinct {
            0..=0x100 => Self::Bytes(joined(parts, rows, |code| code as u8)),
            0x101..=0x1_0000 => Self::Shorts(joined(parts, rows, |code| code as u16)),
            _ => Self::Words(joined(parts, rows, |code| code as u32)),
        }
    }

    /// How many distinct codes its integers can hold.
    pub fn capacity(&self) -> usize {
        match self {
            Self::Bytes(_) => 0x100,
            Self::Shorts(_) => 0x1_0000,
            Self::Words(_) => usize::MAX,
        }
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        match self {
            Self::Bytes(codes) => Self::Bytes(picked(codes, rows)),
            Self::Shorts(codes) => Self::Shorts(picked(codes, rows)),
            Self::Words(codes) => Self::Words(picked(codes, rows)),
        }
    }

    /// Gives `add` codes with numbers of rows, which add up to each code's.
    #[inline]
    pub fn count(&self, mut add: impl FnMut(usize, usize)) {
        let Self::Bytes(codes) = self else { return with_codes!(self, |codes| codes.for_each(|code| add(code, 1))) };
        // In four tables, so that a run of one code does not wait on one counter.
        let (mut tables, (fours, rest)) = ([[0_u32; 256]; 4], codes.as_chunks::<4>());
        fours.iter().for_each(|&four| (0..4).for_each(|table| tables[table][usize::from(four[table])] += 1));
        rest.iter().for_each(|&code| tables[0][usize::from(code)] += 1);
        let counts = (0..256).map(|code| (code, tables.iter().map(|table| table[code] as usize).sum()));
        counts.filter(|(_, rows)| *rows > 0).for_each(|(code, rows)| add(code, rows));
    }

    pub fn len(&self) -> usize {
        with_codes!(self, |codes| codes.len())
    }

    pub fn memory_size(&self) -> usize {
        match self {
            Self::Bytes(codes) => size_of_val(&codes[..]),
            Self::Shorts(codes) => size_of_val(&codes[..]),
            Self::Words(codes) => size_of_val(&codes[..]),
        }
    }
}

/// Replaces each code by its entry of `table`, eight to a word.
#[inline(never)]
pub(crate) fn translate(codes: &mut [u8], table: &[u8; 256]) {
    let (eights, rest) = codes.as_chunks_mut::<8>();
    eights.iter_mut().for_each(|eight| *eight = eight.map(|code| table[usize::from(code)]));
    rest.iter_mut().for_each(|code| *code = table[usize::from(*code)]);
}

pub(crate) fn picked<T: Copy>(values: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|&row| values[row as usize]).collect()
}
