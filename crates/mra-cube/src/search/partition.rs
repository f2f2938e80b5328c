//! Copies rows so that those with one value of a field are together, in their old order.
//!
//! It reads and writes in sequence, and so beats [buckets](super::buckets) on a table that is far larger than the cache.

use rayon::prelude::*;

use super::layout::Field;

/// Cuts `rows` into a part for each share and value, by value first. `counts` has each share's rows of each value.
pub(super) fn targets<'a>(mut rows: &'a mut [u64], stride: usize, counts: &[Vec<usize>]) -> Vec<Vec<&'a mut [u64]>> {
    let mut targets = Vec::from_iter(counts.iter().map(|_| Vec::new()));
    for value in 0..counts.first().map_or(0, Vec::len) {
        for (counts, targets) in counts.iter().zip(&mut targets) {
            targets.push(rows.split_off_mut(..counts[value] * stride).unwrap_or_default());
        }
    }
    targets
}

/// Moves each row to the start of its value's target, which then starts after it.
pub(super) fn distribute(stride: usize, field: Field, rows: &[u64], targets: &mut [&mut [u64]]) {
    #[inline(always)]
    fn with_stride(stride: usize, field: Field, rows: &[u64], targets: &mut [&mut [u64]]) {
        for row in rows.chunks_exact(stride) {
            targets[field.get(row)].split_off_mut(..stride).unwrap_or_default().copy_from_slice(row);
        }
    }

    // A stride that is known needs no call to copy a row.
    match stride {
        2 => with_stride(2, field, rows, targets),
        3 => with_stride(3, field, rows, targets),
        4 => with_stride(4, field, rows, targets),
        5 => with_stride(5, field, rows, targets),
        6 => with_stride(6, field, rows, targets),
        _ => with_stride(stride, field, rows, targets),
    }
}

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
        .for_each(|(rows, mut targets)| distribute(stride, field, rows, &mut targets));
    let mut rest = &*into;
    (0..values)
        .map(|value| {
            rest.split_off(..stride * counts.iter().map(|counts| counts[value]).sum::<usize>()).unwrap_or_default()
        })
        .collect()
}
