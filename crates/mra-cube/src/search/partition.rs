//! Copies rows so that those of one part are together, in their old order.
//!
//! It reads and writes in sequence, and so beats [buckets](super::buckets) on a table that is far larger than the cache.

use rayon::prelude::*;

use crate::arrays::counting_sort::{distribute, part_sizes, targets};

/// Copies `rows` to `into`, in shares of at least `share_rows`. `part_of` a row is below `parts`. Returns each part's rows.
pub(super) fn partition<'a, T: Copy + Send + Sync>(
    (rows, stride): (&[T], usize),
    (part_of, parts): (impl Fn(&[T]) -> usize + Sync, usize),
    share_rows: usize,
    mut into: &'a mut [T],
) -> Vec<&'a mut [T]> {
    let share_rows = (rows.len() / stride).div_ceil(8 * rayon::current_num_threads()).max(share_rows);
    let shares = || rows.par_chunks(share_rows * stride);
    let count = |rows: &[T]| {
        let mut counts = vec![0; parts];
        rows.chunks_exact(stride).for_each(|row| counts[part_of(row)] += 1);
        counts
    };
    let counts: Vec<Vec<usize>> = shares().with_max_len(1).map(count).collect();
    shares()
        .zip(targets(into, stride, &counts))
        .with_max_len(1)
        .for_each(|(rows, mut targets)| distribute(stride, rows, |row, _| part_of(row), &mut targets));
    part_sizes(&counts).map(|size| into.split_off_mut(..size * stride).unwrap_or_default()).collect()
}
