//! The copying step of a parallel counting sort: each share of the rows has its own place in each part of the result.

/// Rows gathered at a time, where they need not all be in one place.
pub(crate) const BLOCK_ROWS: usize = 4096;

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

/// Copies the rows with these `numbers`. A loop this tight keeps many cache misses in flight at once.
pub(crate) fn append<T: Copy>(rows: &[T], stride: usize, numbers: &[u32], into: &mut Vec<T>) {
    fn fixed<T: Copy, const STRIDE: usize>(rows: &[T], numbers: &[u32], into: &mut Vec<T>) {
        let rows = rows.as_chunks::<STRIDE>().0;
        into.extend(numbers.iter().flat_map(|&row| rows[row as usize]));
    }

    match stride {
        1 => fixed::<T, 1>(rows, numbers, into),
        2 => fixed::<T, 2>(rows, numbers, into),
        3 => fixed::<T, 3>(rows, numbers, into),
        4 => fixed::<T, 4>(rows, numbers, into),
        5 => fixed::<T, 5>(rows, numbers, into),
        6 => fixed::<T, 6>(rows, numbers, into),
        _ => numbers.iter().for_each(|&row| into.extend_from_slice(&rows[row as usize * stride..][..stride])),
    }
}
