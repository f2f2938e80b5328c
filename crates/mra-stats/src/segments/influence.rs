//! How much some rows add to a change, beyond what they would have added had they changed as all the rows did.
//!
//! All can change alike in two ways: by the same amount, or in the same proportion. Rows stand out only if they do under both.

use std::iter::Sum;
use std::ops::{Add, Sub};

use crate::causes::Sums;

/// A side that is over this many times smaller than the other has a proportion only if it comes from [`FEW_ROWS`] or more.
const FAR_SMALLER: f64 = 5.0;
const FEW_ROWS: f64 = 10.0;

/// An influence, which adds up over rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Influence {
    /// Its value against a change in amount, and against one in proportion, in the metric's units.
    pub values: [f64; 2],
    /// The variance of each.
    pub variances: [f64; 2],
    /// The rows' share of the whole.
    pub mass: f64,
}

impl Influence {
    /// The lesser magnitude of its values, or 0 if they differ in sign.
    pub fn size(&self) -> f64 {
        if self.values[0] * self.values[1] > 0.0 { self.values[0].abs().min(self.values[1].abs()) } else { 0.0 }
    }

    /// The square of its distance from its share of `whole`, in standard errors. Rows count as no less noisy than the whole.
    #[inline]
    pub fn evidence(&self, whole: &Self) -> f64 {
        let share = self.mass / whole.mass;
        let [amount, proportion] = [0, 1].map(|way| {
            let (own, all) = (self.variances[way], whole.variances[way]);
            let variance =
                (own * (1.0 - share).powi(2) + (all - own).max(0.0) * share * share).max(all * share * (1.0 - share));
            let distance = self.values[way] - share * whole.values[way];
            distance * distance.abs() / variance
        });
        if amount * proportion > 0.0 && share < 1.0 - 1e-9 { amount.abs().min(proportion.abs()) } else { 0.0 }
    }

    /// The same, with `factor` times the variance.
    pub(super) fn noisier(self, factor: f64) -> Self {
        Self { variances: self.variances.map(|variance| factor * variance), ..self }
    }

    fn combined(self, other: Self, sign: f64) -> Self {
        let each = |a: [f64; 2], b: [f64; 2]| [a[0] + sign * b[0], a[1] + sign * b[1]];
        Self {
            values: each(self.values, other.values),
            variances: each(self.variances, other.variances),
            mass: self.mass + sign * other.mass,
        }
    }
}

impl Add for Influence {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        self.combined(other, 1.0)
    }
}

impl Sub for Influence {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        self.combined(other, -1.0)
    }
}

impl Sum for Influence {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}

/// What one side's rows add under one way of changing alike: `scale * (y - centre * n)`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Term {
    pub scale: f64,
    pub centre: f64,
    /// What the squares of `y - centre * n` add to the variance.
    weight: f64,
}

/// How some rows changed as a whole.
#[derive(Clone, Debug)]
pub struct Baseline {
    /// For each way and side.
    pub(super) terms: [[Term; 2]; 2],
    /// For each side, the mass of a unit of `|y|` and of `n`.
    masses: [[f64; 2]; 2],
    /// The variance that rounding alone gives the whole.
    rounding: f64,
}

impl Baseline {
    /// `None` if these cells have nothing on one side.
    pub fn of<'a>(cells: impl Iterator<Item = &'a [Sums; 2]> + Clone, is_ratio: bool) -> Option<Self> {
        let totals: [Sums; 2] = [0, 1].map(|side| cells.clone().map(|cell| cell[side]).sum());
        let magnitudes = [0, 1].map(|side| cells.clone().map(|cell| cell[side].y.abs()).sum::<f64>());
        let [control, test] = totals;
        if control.n <= 0.0 || test.n <= 0.0 {
            return None;
        }
        let rates = totals.map(|side| side.y / side.n);
        let has_proportion = rates[0] * rates[1] > 0.0
            && (0..2).all(|side| {
                let Sums { y, yy, .. } = totals[side];
                2.0 * y.abs() > magnitudes[side]
                    && (FAR_SMALLER * rates[side].abs() > rates[1 - side].abs() || y * y >= FEW_ROWS * yy)
            });
        let (size, level) = (if is_ratio { 1.0 } else { control.n.midpoint(test.n) }, rates[0].midpoint(rates[1]));
        let way = |is_proportion: bool| {
            let scales =
                [0, 1].map(|side| size / totals[side].n * if is_proportion { level / rates[side] } else { 1.0 });
            let centres = match (is_ratio, is_proportion) {
                (true, _) => rates,
                (false, true) => [0.0; 2],
                (false, false) => rates.map(|rate| rate - level),
            };
            // The side with more rows also shows what the other's might have been, which matters where that has few.
            let variance =
                |weights: [f64; 2]| (0..2).map(|side| weights[side] * totals[side].scatter(centres[side])).sum::<f64>();
            let weights = scales.map(|scale| scale * scales[0].max(scales[1]));
            let factor = Some(variance(scales.map(|scale| scale * scale)) / variance(weights))
                .filter(|factor| factor.is_finite())
                .unwrap_or(1.0);
            [0, 1].map(|side| Term {
                scale: [-1.0, 1.0][side] * scales[side],
                centre: centres[side],
                weight: factor * weights[side],
            })
        };
        let mass = |side: usize| {
            if has_proportion && !is_ratio { [0.5 / magnitudes[side], 0.0] } else { [0.0, 0.5 / totals[side].n] }
        };
        let rounding = (1e-9 * size * (magnitudes[0] / control.n + magnitudes[1] / test.n)).powi(2);
        Some(Self { terms: [way(false), way(has_proportion)], masses: [0, 1].map(mass), rounding })
    }

    /// The influence of some rows, each of which is taken to be drawn by itself.
    #[inline]
    pub fn influence(&self, sides: &[Sums; 2]) -> Influence {
        self.influence_given(sides, sides.map(|sums| sums.y.abs()))
    }

    /// The same, given the sum of the rows' `magnitudes` on each side. It is then the sum of the influences of any parts of the rows.
    #[inline]
    pub fn influence_given(&self, sides: &[Sums; 2], magnitudes: [f64; 2]) -> Influence {
        let mass: f64 =
            (0..2).map(|side| self.masses[side][0] * magnitudes[side] + self.masses[side][1] * sides[side].n).sum();
        let total = |part: fn(&Term, &Sums) -> f64| {
            self.terms.map(|terms| part(&terms[0], &sides[0]) + part(&terms[1], &sides[1]))
        };
        Influence {
            values: total(|term, sums| term.scale * (sums.y - term.centre * sums.n)),
            variances: total(|term, sums| term.weight * sums.scatter(term.centre))
                .map(|variance| variance + self.least_variance(mass)),
            mass,
        }
    }

    /// The variance that rounding gives rows of this mass.
    pub(super) fn least_variance(&self, mass: f64) -> f64 {
        self.rounding * mass
    }
}
