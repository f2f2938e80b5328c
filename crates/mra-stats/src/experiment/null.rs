//! How the two sides' values would vary if some hypothesis about them were true.
//!
//! A side's own variance misleads where events are rare: a small side that saw none has no variance at all. So each
//! side's variance is taken as a function of its true mean, whose slope is the pooled third moment over the second.
//! For 0s and 1s that function is exactly p(1 - p), and the test is Gart and Nam's (1988) score test.

use std::f64::consts::SQRT_2;

use statrs::function::{erf::erfc_inv, gamma::checked_gamma_ur};

use super::sides::{Side, Sides};
use crate::moments::shifted;

/// The moments of both sides' rows together.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pooled {
    pub second: f64,
    pub third: f64,
    pub fourth: f64,
}

impl Pooled {
    /// About the value of both sides together if `is_one_mean`, and else about each side's.
    pub fn new(sides: &[Side; 2], is_one_mean: bool) -> Self {
        let count = sides[0].count + sides[1].count;
        let [a, b] = sides.map(|side| {
            shifted(side.central, if is_one_mean { side.offset } else { 0.0 }).map(|moment| moment * side.count / count)
        });
        Self { second: a[0] + b[0], third: a[1] + b[1], fourth: a[2] + b[2] }
    }

    pub fn skewness(&self) -> f64 {
        self.third / self.second.powf(1.5)
    }

    /// How much of the variance of a row's square its value explains: 1 if there are just two values, 0 if they are symmetric.
    fn two_valued(&self) -> f64 {
        Some(self.third.powi(2) / (self.second * (self.fourth - self.second.powi(2))))
            .filter(|share| *share > 0.0)
            .map_or(0.0, |share| share.min(1.0))
    }
}

/// The distribution of the two sides' values under any hypothesis about them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Null {
    /// Each side's variance of a row, if its mean were that of both together.
    variances: [f64; 2],
    /// How fast each of those grows with the mean.
    slopes: [f64; 2],
    /// How many times the square of a side's distance from that mean is in its variance. It is 1 unless units differ in size.
    curvatures: [f64; 2],
    /// From 0 to 1: how nearly the values lie on a lattice.
    lattice: f64,
    /// Whether they are counts, whose difference moves in whole steps, and whether each side has one rate for all its rows.
    is_counted: bool,
    is_binary: bool,
    pub freedom: f64,
}

impl Null {
    /// For rows that are 0 or 1, of which this share are 1.
    pub fn binary(rate: f64) -> Self {
        let (variance, slope) = (rate * (1.0 - rate), 1.0 - 2.0 * rate);
        Self { is_binary: true, ..Self::counted(variance, slope) }
    }

    /// For rows that are 0 or 1, in strata that have rates of their own.
    pub fn of_counts(sides: &[Side; 2]) -> Self {
        let (pooled, count) = (Pooled::new(sides, true), sides[0].count + sides[1].count);
        Self::counted(pooled.second * count / (count - 1.0), pooled.third / pooled.second)
    }

    fn counted(variance: f64, slope: f64) -> Self {
        let (variances, slopes) = ([variance; 2], [slope; 2]);
        Self {
            variances,
            slopes,
            curvatures: [1.0; 2],
            lattice: 1.0,
            is_counted: true,
            is_binary: false,
            freedom: f64::INFINITY,
        }
    }

    /// The permutation distribution, widened where the sides' spreads differ by more than their means explain.
    pub fn permutation(sides: &[Side; 2]) -> Self {
        let (pooled, count) = (Pooled::new(sides, true), sides[0].count + sides[1].count);
        let slope = Some(pooled.third / pooled.second).filter(|slope| slope.is_finite()).unwrap_or(0.0);
        // Units that have fewer rows than the other side's are noisier.
        let size = sides.iter().map(|side| side.count * side.size).sum::<f64>() / count;
        let scales = sides.map(|side| (size / side.size).max(1.0));
        let together = scales.map(|scale| scale * pooled.second * count / (count - 1.0));
        let shown = sides.map(|side| (side.variance + side.offset * (side.offset - slope)).max(0.0));
        // A difference in spread counts for as much of it as stands out from its own noise.
        let noise = (pooled.fourth - pooled.second.powi(2))
            * (1.0 - pooled.two_valued())
            * (1.0 / sides[0].count + 1.0 / sides[1].count);
        let trust = Some(1.0 - SPREAD_NOISE * noise / (shown[0] - shown[1]).powi(2))
            .filter(|trust| !trust.is_nan())
            .map_or(1.0, |trust| trust.clamp(0.0, 1.0));
        let apart = [0, 1].map(|at| together[at] + trust * (shown[at] - together[at]));
        let [narrow, wide] =
            [together, apart].map(|variances| variances[0] / sides[0].count + variances[1] / sides[1].count);
        // What the pooled variance leaves over is known only from the smaller side's rows.
        let (excess, fewest) = ((1.0 - narrow / wide).max(0.0), sides[0].count.min(sides[1].count));
        Self {
            variances: if wide > narrow { apart } else { together },
            slopes: scales.map(|scale| scale * slope),
            curvatures: [0, 1].map(|at| scales[at] * sides[at].sizes[0].max(1.0)),
            lattice: pooled.two_valued(),
            is_counted: false,
            is_binary: false,
            freedom: (excess.powi(2) / (fewest - 1.0) + (1.0 - excess).powi(2) / (count - 2.0)).recip(),
        }
    }

    /// The variance and the third cumulant of `test - factor * control`, which was `excess` more than its hypothesis.
    pub fn cumulants(&self, sides: &Sides, factor: f64, excess: f64) -> (f64, f64) {
        let each = &sides.each;
        let pulls = [1.0 / each[0].count, -factor / each[1].count];
        let moves = match self.is_binary && factor > 0.0 {
            true => likeliest_moves(sides, factor, excess),
            false => pulls.map(|pull| -excess * pull / (pulls[0] - factor * pulls[1])),
        };
        let [test, control] = [0, 1].map(|at| {
            // The means nearest to those seen that fit the hypothesis.
            let offset = each[at].offset + moves[at];
            // The slope overstates how fast the variance falls with fewer purchases, so it stays above the line to what the side showed.
            let (nearness, shown) = (
                Some(offset / each[at].offset).filter(|share| *share > 0.0).map_or(0.0, |share| share.min(1.0)),
                each[at].variance,
            );
            let least = if self.is_binary { 0.0 } else { self.variances[at] + nearness * (shown - self.variances[at]) };
            let variance = (self.variances[at] + offset * (self.slopes[at] - self.curvatures[at] * offset)).max(least);
            let slope = self.slopes[at] - if self.is_binary { 2.0 * offset } else { 0.0 };
            [2, 3].map(|order| each[at].count * pulls[at].powi(order) * variance * slope.powi(order - 2))
        });
        (test[0] + control[0], test[1] + control[1])
    }

    /// The normal score that has the same tail as `excess`, which has this variance and third cumulant.
    pub fn score(&self, excess: f64, variance: f64, third: f64, half_step: f64) -> f64 {
        let (deviation, skewness) = (variance.sqrt(), third * excess.signum() / variance.powf(1.5));
        let correction = if self.is_counted {
            half_step / deviation
        } else {
            self.lattice.powi(if skewness > 0.0 { 3 } else { 30 }) * skewness.abs() / 2.0
        };
        let distance = (excess.abs() / deviation - correction).max(0.0);
        match skewness {
            _ if distance == 0.0 || !skewness.is_finite() => distance,
            // Three moments would give the short tail an end, which real data goes past.
            ..0.0 => distance * (1.0 + (-skewness * (distance - 1.0 / distance) / 6.0).clamp(0.0, SHORT_TAIL_GAIN)),
            ..1e-6 => distance,
            // Pearson's type III, by the cube root of Wilson and Hilferty (1931) for as long as that holds.
            ..1.0 => 6.0 / skewness * ((1.0 + skewness * distance / 2.0).cbrt() - 1.0) + skewness / 6.0,
            _ => {
                let shape = (2.0 / skewness).powi(2);
                let tail = checked_gamma_ur(shape, shape + distance * shape.sqrt()).unwrap_or(0.5);
                SQRT_2 * erfc_inv((2.0 * tail).clamp(f64::MIN_POSITIVE, 1.0))
            }
        }
    }
}

/// How far each side's rate is from the likeliest that fits the hypothesis (Miettinen and Nurminen, 1985). The nearest
/// rates would not do, since one of them may be below 0.
fn likeliest_moves(Sides { each, control, difference, .. }: &Sides, factor: f64, excess: f64) -> [f64; 2] {
    let (seen, moves) =
        ([control + difference, *control], |of_control: f64| [factor * of_control - excess, of_control]);
    let slope =
        |side: usize, by: f64| -each[side].count * by / ((seen[side] + by) * (1.0 - seen[side] - by)).max(1e-300);
    let mut low = (excess / factor).min(0.0).max(-seen[1]).max((excess - seen[0]) / factor);
    let mut high = (excess / factor).max(0.0).min(1.0 - seen[1]).min((excess + 1.0 - seen[0]) / factor);
    for _ in 0..20 {
        let [test, middle] = moves(low.midpoint(high));
        (low, high) = if factor * slope(0, test) + slope(1, middle) > 0.0 { (middle, high) } else { (low, middle) };
    }
    moves(low.midpoint(high))
}

/// The most by which a score in the short tail is raised.
const SHORT_TAIL_GAIN: f64 = 0.25;
/// The squared standard score under which a difference in spread is taken for noise.
const SPREAD_NOISE: f64 = 4.0;
