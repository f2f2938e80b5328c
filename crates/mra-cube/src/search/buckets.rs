//! Splitting a table's rows among the values of one column.

use rayon::prelude::*;

use super::layout::Field;
use crate::Thresholds;
use crate::arrays::counting_sort::{BLOCK_ROWS, append};

/// Row numbers, sorted by one field within each chunk of rows.
#[derive(Default)]
pub(super) struct Buckets {
    values: usize,
    chunk_rows: usize,
    /// For each chunk and value, the offset in the chunk at which that value's rows end.
    ends: Vec<u32>,
    numbers: Vec<u32>,
}

impl Buckets {
    /// Sorts the row numbers by `field`, whose values are below `values`, with a counting sort of each chunk.
    pub fn fill(&mut self, stride: usize, rows: &[u64], field: Field, values: usize, thresholds: &Thresholds) {
        let count = rows.len() / stride;
        (self.values, self.chunk_rows) = (values, thresholds.sort_rows.max(16 * values));
        self.ends.clear();
        self.ends.resize(count.div_ceil(self.chunk_rows) * values, 0);
        self.numbers.resize(count, 0);
        let chunk_rows = self.chunk_rows;
        let sort = |(chunk, (ends, numbers)): (usize, (&mut [u32], &mut [u32]))| {
            let rows = || rows[chunk * chunk_rows * stride..][..numbers.len() * stride].chunks_exact(stride);
            let (first, counted, placed) = ((chunk * chunk_rows) as u32, rows(), rows());
            counted.for_each(|row| ends[field.get(row)] += 1);
            ends.iter_mut().fold(0, |start, end| start + std::mem::replace(end, start));
            for (row, number) in placed.zip(first..) {
                let end = &mut ends[field.get(row)];
                numbers[*end as usize] = number;
                *end += 1;
            }
        };
        match count {
            0 => {}
            _ if count <= chunk_rows => sort((0, (&mut self.ends, &mut self.numbers))),
            _ => {
                thresholds.note("sort in chunks");
                self.ends.par_chunks_mut(values).zip(self.numbers.par_chunks_mut(chunk_rows)).enumerate().for_each(sort)
            }
        }
    }
}

/// The rows of a table that have one value.
#[derive(Clone, Copy)]
pub(super) struct Bucket<'a> {
    pub stride: usize,
    pub rows: &'a [u64],
    pub buckets: &'a Buckets,
    pub value: usize,
}

impl Bucket<'_> {
    /// The row numbers, a chunk at a time.
    #[inline]
    fn parts(&self) -> impl Iterator<Item = &[u32]> {
        let Buckets { values, chunk_rows, ends, numbers } = self.buckets;
        let chunks = ends.chunks(*values).zip(numbers.chunks(*chunk_rows));
        chunks.map(|(ends, numbers)| {
            &numbers[self.value.checked_sub(1).map_or(0, |before| ends[before]) as usize..ends[self.value] as usize]
        })
    }

    pub fn numbers(&self) -> impl Iterator<Item = usize> {
        self.parts().flatten().map(|&number| number as usize)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.parts().map(<[u32]>::len).sum()
    }

    /// Copies all the rows, in their order.
    pub fn gather(&self, into: &mut Vec<u64>) {
        into.clear();
        into.reserve_exact(self.len() * self.stride);
        self.parts().for_each(|numbers| append(self.rows, self.stride, numbers, into));
    }

    /// Calls `visit` with all the rows, copied a few at a time into `block`.
    pub fn for_each_block(&self, block: &mut Vec<u64>, mut visit: impl FnMut(&[u64])) {
        block.clear();
        for numbers in self.parts().flat_map(|numbers| numbers.chunks(BLOCK_ROWS / 4)) {
            append(self.rows, self.stride, numbers, block);
            if block.len() >= BLOCK_ROWS * self.stride {
                visit(block);
                block.clear();
            }
        }
        if !block.is_empty() {
            visit(block);
        }
    }
}
