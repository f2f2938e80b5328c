//! The p-value of a score, allowing for every region.
//!
//! The tests of a step fall into a few *families*, which share `alpha` equally. A family's p-value is Bonferroni's under normal noise.
//! Where its greatest scores at earlier steps show a longer tail, it is that of an exponential tail fitted to those (Pickands, 1975).

use statrs::function::erf::erfc;

use super::series::WHOLE;
use super::tuning::{LARGE_SHARE, TAIL_STEPS};

/// For one step or a window; for the whole, large regions or small ones; for a fall or a rise.
pub(super) const FAMILIES: usize = 2 * 3 * 2;

/// The family of a region that has this `share` of the whole.
pub(super) fn family(span: usize, region: usize, share: f64, has_grown: bool) -> usize {
    let class = if region == WHOLE { 0 } else { 1 + usize::from(share < LARGE_SHARE) };
    (span * 3 + class) * 2 + usize::from(has_grown)
}

/// The squared normal score that is as far out as this `square` of Student's t, by Wallace's (1959) approximation.
pub(super) fn normal_square(square: f64, freedom: f64) -> f64 {
    (freedom - 0.5) * (square / freedom).ln_1p()
}

/// What one family's scores are held against at one step.
#[derive(Clone, Copy, Default)]
pub(super) struct Null {
    pub tests: f64,
    tail: Option<Tail>,
}

/// The highest of the earlier greatest squares.
#[derive(Clone, Copy)]
struct Tail {
    edge: f64,
    /// The sum of their excesses over that, their number, and their share of the steps.
    excess: f64,
    count: f64,
    share: f64,
}

impl Null {
    pub fn new(tests: f64, earlier: impl Iterator<Item = f64>) -> Self {
        let mut squares = Vec::from_iter(earlier.filter(|square| !square.is_nan()));
        let (steps, count) = (squares.len(), TAIL_STEPS.min(squares.len() / 2));
        let tail = (count > 0).then(|| {
            let (above, &mut edge, _) = squares.select_nth_unstable_by(count, |a, b| b.total_cmp(a));
            let excess = above.iter().map(|square| square - edge).sum();
            Tail { edge, excess, count: count as f64, share: count as f64 / steps as f64 }
        });
        Self { tests, tail }
    }

    /// The least square that is significant at `alpha`, given one that is.
    pub fn threshold(&self, alpha: f64, significant: f64) -> f64 {
        let halve = |[low, high]: [f64; 2], _| match low.midpoint(high) {
            middle if self.p_value(middle) < alpha => [low, middle],
            middle => [middle, high],
        };
        (0..f64::MANTISSA_DIGITS).fold([0.0, significant], halve)[1]
    }

    pub fn p_value(&self, square: f64) -> f64 {
        let normal = self.tests * erfc((square / 2.0).sqrt()) / 2.0;
        // The mean excess is itself uncertain, which makes the exponential a Lomax distribution.
        let fitted = self.tail.map_or(0.0, |Tail { edge, excess, count, share }| {
            if square > edge { share * (1.0 + (square - edge) / excess).powf(-count) } else { 1.0 }
        });
        (FAMILIES as f64 * normal.max(fitted)).min(1.0)
    }
}
