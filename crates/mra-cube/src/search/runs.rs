//! Splits a huge table among the values of a field without copying it.
//!
//! Each chunk of rows is sorted where it lies, while it is in the cache, so a value's rows are one *run* in each chunk. That
//! takes no new memory, and moves each row between memory and the cache half as often as a [copy](super::partition) does.
//! It loses the rows' order, but for that of their keys.

use rayon::prelude::*;

use super::layout::{Field, Layout};

/// Sorts chunks of at most `chunk_rows` by `field`, whose values are below `values`. Returns each value's runs.
pub(super) fn sort_into_runs<'a>(
    layout: &Layout,
    (field, values): (Field, usize),
    mut rows: &'a mut [u64],
    chunk_rows: usize,
) -> Vec<Vec<&'a [u64]>> {
    let (stride, mut chunks) = (layout.stride(), Vec::new());
    while !rows.is_empty() {
        let most = &rows[..rows.len().min(chunk_rows * stride)];
        let words =
            if layout.is_sorted_by_key { layout.start_of_key(most, layout.key.get(most) + 1) } else { most.len() };
        chunks.extend(rows.split_off_mut(..words));
    }
    let sort = |scratch: &mut Scratch, chunk: &'a mut [u64]| {
        // A stride that is known needs no call to copy a row.
        let starts = match stride {
            1 => scratch.sort(1, field, values, chunk),
            2 => scratch.sort(2, field, values, chunk),
            3 => scratch.sort(3, field, values, chunk),
            4 => scratch.sort(4, field, values, chunk),
            _ => scratch.sort(stride, field, values, chunk),
        };
        (&*chunk, starts)
    };
    let sorted: Vec<_> = chunks.into_par_iter().with_max_len(16).map_init(Scratch::default, sort).collect();
    let runs_of = |value: usize| {
        let each = sorted
            .iter()
            .map(|(chunk, starts)| &chunk[starts[value] as usize * stride..starts[value + 1] as usize * stride]);
        each.filter(|run| !run.is_empty()).collect()
    };
    (0..values).map(runs_of).collect()
}

#[derive(Default)]
struct Scratch {
    rows: Vec<u64>,
    /// Each row's place among those that have its value.
    places: Vec<u32>,
}

impl Scratch {
    /// Returns the row at which each value starts, and then the end.
    #[inline(always)]
    fn sort(&mut self, stride: usize, field: Field, values: usize, chunk: &mut [u64]) -> Vec<u32> {
        let mut starts = vec![0_u32; values + 1];
        self.rows.resize(chunk.len(), 0);
        self.places.resize(chunk.len() / stride, 0);
        for (row, place) in chunk.chunks_exact(stride).zip(&mut self.places) {
            let count = &mut starts[field.get(row)];
            (*place, *count) = (*count, *count + 1);
        }
        starts.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        for (row, place) in chunk.chunks_exact(stride).zip(&self.places) {
            self.rows[(starts[field.get(row)] + place) as usize * stride..][..stride].copy_from_slice(row);
        }
        chunk.copy_from_slice(&self.rows);
        starts
    }
}
