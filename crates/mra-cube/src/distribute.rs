//! The copying step of a parallel counting sort: each share of the rows has its own place in each part of the result.

/// Cuts `rows` into a target for each share and part, by part first. `counts` has each share's rows of each part.
pub(crate) fn targets<'a, T>(mut rows: &'a mut [T], stride: usize, counts: &[Vec<usize>]) -> Vec<Vec<&'a mut [T]>> {
    let mut targets = Vec::from_iter(counts.iter().map(|_| Vec::new()));
    for part in 0..counts.first().map_or(0, Vec::len) {
        for (counts, targets) in counts.iter().zip(&mut targets) {
            targets.push(rows.split_off_mut(..counts[part] * stride).unwrap_or_default());
        }
    }
    targets
}

/// How many rows each part has, in all the shares together.
pub(crate) fn part_sizes(counts: &[Vec<usize>]) -> impl Iterator<Item = usize> {
    (0..counts.first().map_or(0, Vec::len)).map(|part| counts.iter().map(|counts| counts[part]).sum())
}

/// Moves each row to the start of its part's target, which then starts after it. `part_of` gets the row and its position.
pub(crate) fn distribute<T: Copy>(
    stride: usize,
    rows: &[T],
    part_of: impl Fn(&[T], usize) -> usize,
    targets: &mut [&mut [T]],
) {
    #[inline(always)]
    fn with_stride<T: Copy>(stride: usize, rows: &[T], part_of: impl Fn(&[T], usize) -> usize, to: &mut [&mut [T]]) {
        for (at, row) in rows.chunks_exact(stride).enumerate() {
            to[part_of(row, at)].split_off_mut(..stride).unwrap_or_default().copy_from_slice(row);
        }
    }

    // A stride that is known needs no call to copy a row.
    match stride {
        1 => with_stride(1, rows, part_of, targets),
        2 => with_stride(2, rows, part_of, targets),
        3 => with_stride(3, rows, part_of, targets),
        4 => with_stride(4, rows, part_of, targets),
        5 => with_stride(5, rows, part_of, targets),
        6 => with_stride(6, rows, part_of, targets),
        _ => with_stride(stride, rows, part_of, targets),
    }
}
