//! Ties and inversions, of which the rank statistics are made.

use std::cmp::Ordering;

/// A total order in which -0.0 equals 0.0.
pub(crate) fn compare(a: f64, b: f64) -> Ordering {
    (a + 0.0).total_cmp(&(b + 0.0))
}

/// The number of pairs among `count` things.
pub(crate) fn pairs_among(count: usize) -> u64 {
    count as u64 * count.saturating_sub(1) as u64 / 2
}

/// Sums over the groups of equal values in a sample.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ties {
    /// The pairs of equal values.
    pub(crate) pairs: u64,
    /// The triples of equal values.
    pub(crate) triples: f64,
}

impl Ties {
    pub(crate) fn in_sorted<T>(sorted: &[T], equal: impl FnMut(&T, &T) -> bool) -> Self {
        sorted.chunk_by(equal).fold(Self::default(), |ties, group| {
            let pairs = pairs_among(group.len());
            Self { pairs: ties.pairs + pairs, triples: ties.triples + pairs as f64 * (group.len() as f64 - 2.0) / 3.0 }
        })
    }
}

/// The variance of concordant minus discordant pairs, when x and y are independent (Kendall, 1970).
pub(crate) fn score_variance(count: usize, x: Ties, y: Ties) -> f64 {
    let pairs = pairs_among(count) as f64;
    let triples = pairs * (count as f64 - 2.0) / 3.0;
    let untied = |all: f64, x: f64, y: f64| {
        if all > 0.0 { (all - x) * (all - y) / all } else { 0.0 }
    };
    untied(pairs, x.pairs as f64, y.pairs as f64) + untied(triples, x.triples, y.triples) * 2.0 / 3.0
}

/// Sorts `values`, and returns the number of pairs that were strictly out of order (Knight, 1966).
pub(crate) fn count_inversions<T: Copy + PartialOrd>(values: &mut Vec<T>) -> u64 {
    let mut count = 0;
    visit_inversions(values, |greater, _| count += greater.len() as u64);
    count
}

/// Sorts `values` by merging. Each inversion is shown to `visit` once, in a run of greater values that preceded a value.
pub(crate) fn visit_inversions<T: Copy + PartialOrd>(values: &mut Vec<T>, mut visit: impl FnMut(&[T], T)) {
    let mut merged = values.clone();
    let mut width = 1;
    while width < values.len() {
        for (runs, output) in values.chunks(2 * width).zip(merged.chunks_mut(2 * width)) {
            let (left, right) = runs.split_at(width.min(runs.len()));
            let (mut i, mut j) = (0, 0);
            while i < left.len() && j < right.len() {
                // The outcome cannot be predicted, so it selects values instead of branching.
                let inverted = right[j] < left[i];
                visit(&left[if inverted { i } else { left.len() }..], right[j]);
                output[i + j] = if inverted { right[j] } else { left[i] };
                i += usize::from(!inverted);
                j += usize::from(inverted);
            }
            output[i + j..].copy_from_slice(if i < left.len() { &left[i..] } else { &right[j..] });
        }
        std::mem::swap(values, &mut merged);
        width *= 2;
    }
}
