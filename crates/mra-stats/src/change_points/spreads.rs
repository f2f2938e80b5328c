//! The stretches in which a series' noise is of one size, by binary segmentation of its moves (Inclán and Tiao, 1994).

use std::ops::Range;

/// Fewer moves say too little of their size.
const SHORTEST: usize = 15;
/// What a cut must add to the log-likelihood, in logarithms of the number of moves. Neighbouring moves share a point, and tails are
/// long, so it is twice Schwarz's.
const PENALTY: f64 = 2.0;

/// The stretches of `moves`, which are taken to have Laplace's distribution. None is under `least`.
pub(super) fn stretches(moves: &[f64], least: f64) -> Vec<Range<usize>> {
    // A median of three takes out the one large move of a new level.
    let middle = |at: usize| match moves[at.saturating_sub(1).min(moves.len().saturating_sub(3))..] {
        [a, b, c, ..] => a.max(b).min(a.min(b).max(c)),
        _ => moves[at],
    };
    let mut sums = vec![0.0; moves.len() + 1];
    (0..moves.len()).for_each(|at| sums[at + 1] = sums[at] + middle(at).max(least));
    let cost =
        |own: Range<usize>| own.len() as f64 * ((sums[own.end] - sums[own.start]) / own.len() as f64).max(least).ln();
    binary_segmentation(moves.len(), SHORTEST, PENALTY * (moves.len() as f64).ln(), cost)
}

/// Cuts so many points in two, and each part again, while that lowers their `cost` by over `penalty`. The parts are in order.
pub(super) fn binary_segmentation(
    count: usize,
    shortest: usize,
    penalty: f64,
    cost: impl Fn(Range<usize>) -> f64,
) -> Vec<Range<usize>> {
    let (mut found, mut left) = (Vec::new(), Vec::from_iter(std::iter::once(0..count)));
    while let Some(whole) = left.pop() {
        crate::interrupt::checkpoint();
        let cuts = (whole.start + shortest..(whole.end + 1).saturating_sub(shortest))
            .map(|at| (cost(whole.start..at) + cost(at..whole.end), at));
        match cuts.min_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((divided, at)) if cost(whole.clone()) - divided > penalty => {
                left.extend([at..whole.end, whole.start..at])
            }
            _ => found.push(whole),
        }
    }
    found
}
