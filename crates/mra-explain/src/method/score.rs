//! Quasi-scores (Wedderburn, 1974), which add up over cells, and so can rank any segment of a pool in one pass.

use std::iter::Sum;
use std::ops::{Add, Sub};

use super::contrast::{Contrast, Kind, Scale};
use super::noise::Overdispersion;
use super::residuals::{Fit, Residual};
use super::sums::{Sides, Sums, quotient};
use super::tuning::FAR_SMALLER;

/// The weighted sums of some cells' residuals, sizes and variances.
#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    pub value: f64,
    pub size: f64,
    pub variance: f64,
}

impl Score {
    /// The squared distance from its share of `whole`, in standard errors, with its sign.
    #[inline]
    pub fn signed_chi_square(&self, whole: &Self) -> f64 {
        let share = self.size / whole.size;
        let distance = self.value - share * whole.value;
        let variance = of_difference(share, self.variance, whole.variance - self.variance);
        if share > 0.0 && share < 1.0 - 1e-9 && variance > 0.0 { distance * distance.abs() / variance } else { 0.0 }
    }
}

/// The variance of a part's score less its `share` of the whole's.
#[inline]
pub(super) fn of_difference(share: f64, own: f64, others: f64) -> f64 {
    own * (1.0 - share).powi(2) + others.max(0.0) * share * share
}

impl Add for Score {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { value: self.value + other.value, size: self.size + other.size, variance: self.variance + other.variance }
    }
}

impl Sub for Score {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self { value: self.value - other.value, size: self.size - other.size, variance: self.variance - other.variance }
    }
}

impl Sum for Score {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}

/// The cells of a pool on one scale, with their weights.
pub(super) struct Weighted<'a> {
    pub residuals: &'a [Residual],
    pub weights: Vec<f64>,
    /// The rows' variance for each unit of size, over all the cells.
    pub usual: f64,
}

/// Each cell counts by its size over its variance. The few with the largest rows are [winsorised](Contrast::excesses).
pub(super) fn weighted<'a>(
    contrast: &Contrast,
    is_fixed: [bool; 2],
    residuals: &'a [Residual],
    noise: Overdispersion,
    pool: &[u32],
) -> Weighted<'a> {
    let excesses = contrast.excesses(pool);
    let bounded =
        residuals.iter().zip(&excesses).map(|(own, &excess)| (own, if is_fixed == [false; 2] { excess } else { 1.0 }));
    let [variance, size] = bounded.fold([0.0; 2], |[variance, size], (own, excess)| {
        [variance + own.variance / (excess * excess), size + own.size / excess]
    });
    let usual = quotient(variance, size);
    // Only the variance of the rows comes of a large one.
    let weight = |(own, excess): (&Residual, &f64)| quotient(own.size, usual * own.size * excess + noise.of(own));
    Weighted { weights: residuals.iter().zip(&excesses).map(weight).collect(), residuals, usual }
}

/// The cells that are in no segment yet, to be searched.
pub(super) struct Scores {
    /// That of each cell of the table, which is 0 outside the pool.
    pub cells: Vec<Score>,
    pub total: Score,
    /// Whether the cells scatter by notably more than their rows give cause for.
    pub is_overdispersed: bool,
    degrees_of_freedom: f64,
    /// The share of the variance that is the rows' own.
    floor: f64,
}

impl Scores {
    /// The cells of each of `segments` have a change of their own. Without those, no overdispersion is allowed for.
    pub fn new(contrast: &Contrast, scale: Scale, pool: &[u32], segments: Option<&[&[u32]]>) -> Self {
        let is_fixed = contrast.fixed_sides(pool);
        let noise =
            segments.map(|segments| Overdispersion::new(contrast, scale, is_fixed, &[segments, &[pool]].concat()));
        let (noise, residuals) =
            (noise.unwrap_or_default(), Fit::new(contrast, scale, is_fixed, pool, None).residuals(contrast, pool));
        let Weighted { weights, .. } = weighted(contrast, is_fixed, &residuals, noise, pool);
        let (mut cells, mut total, mut of_rows) = (vec![Score::default(); contrast.sides.len()], Score::default(), 0.0);
        for ((&cell, own), weight) in pool.iter().zip(&residuals).zip(weights) {
            let variance = weight * weight * (own.variance + noise.of(own));
            cells[cell as usize] = Score { value: weight * own.value, size: weight * own.size, variance };
            (total, of_rows) = (total + cells[cell as usize], of_rows + weight * weight * own.variance);
        }
        let floor = quotient(of_rows, total.variance).max(f64::from(f32::EPSILON));
        let is_overdispersed = floor < 1.0 - FAR_SMALLER;
        Self { cells, total, is_overdispersed, degrees_of_freedom: noise.degrees_of_freedom, floor }
    }

    /// The likelihood ratio of a segment with this `chi_square`. The overdispersion still has the segment's own effect in it, so that
    /// is profiled out.
    #[inline]
    pub fn evidence(&self, chi_square: f64) -> f64 {
        let (count, most, chi_square) = (self.degrees_of_freedom, self.most_evidence(chi_square), chi_square.abs());
        if chi_square < count { (-count * (-chi_square / count).ln_1p()).min(most) } else { most }
    }

    /// A bound on that, which is quicker.
    #[inline]
    pub fn most_evidence(&self, chi_square: f64) -> f64 {
        chi_square.abs() / (1.0 - chi_square.abs() / self.degrees_of_freedom).max(self.floor)
    }

    /// The share of the cells' scatter that it would take away.
    pub fn explained(&self, chi_square: f64) -> f64 {
        (1.0 - self.floor).min(quotient(chi_square.abs(), self.degrees_of_freedom))
    }
}

/// Gives the rows of one side a score without knowing their cells, and so without weights or overdispersion. Its size is their share of `whole`.
pub fn row_scores(kind: Kind, whole: Sides) -> impl Fn(usize, Sums) -> Score + Sync {
    let (contrast, all) = (Contrast { kind, quantity: 0, sides: &[whole] }, whole[0] + whole[1]);
    let fit = Fit::new(&contrast, Scale::all_for(kind, &kind.view(whole))[0], [false; 2], &[0], None);
    let [per_magnitude, per_n] = [all.magnitude, all.n].map(|total| quotient(0.5, total));
    move |side, sums| {
        let (value, variance) = fit.plain_residual(side, &kind.view([sums; 2])[0]);
        Score { value, variance, size: per_magnitude * sums.magnitude + per_n * sums.n }
    }
}
