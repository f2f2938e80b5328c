//! Copies rows so that those with one value of a field are together, in their old order.
//!
//! It reads and writes in sequence, and so beats [buckets](super::buckets) on a table that is far larger than the cache.

use rayon::prelude::*;

use super::layout::Field;
use crate::arrays::counting_sort::{distribute, part_sizes, targets};

/// Copies `rows`, whose `field` is below `values`, to `into`. Returns each value's part.
pub(super) fn partition<'a>(
    stride: usize,
    field: Field,
    values: usize,
    rows: &[u64],
    into: &'a mut [u64],
) -> Vec<&'a [u64]> {
    let shares = || rows.par_chunks((rows.len() / stride).div_ceil(8 * rayon::current_num_threads()).max(1) * stride);
    let count = |rows: &[u64]| {
        let mut counts = vec![0; values];
        rows.chunks_exact(stride).for_each(|row| counts[field.get(row)] += 1);
        counts
    };
    let counts: Vec<Vec<usize>> = shares().with_max_len(1).map(count).collect();
    shares()
        .zip(targets(into, stride, &counts))
        .with_max_len(1)
        .for_each(|(rows, mut targets)| distribute(stride, rows, |row, _| field.get(row), &mut targets));
    let mut rest = &*into;
    part_sizes(&counts).map(|size| rest.split_off(..size * stride).unwrap_or_default()).collect()
}
