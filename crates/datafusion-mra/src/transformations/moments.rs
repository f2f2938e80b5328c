//! The spread and the skew behind a mean or a ratio.

use datafusion::common::{Result, exec_datafusion_err};
use mra_stats::moments::{self, Joint};

use super::{FeatureBatch, Input};
use crate::expr::read_moments;

/// The joint moments of some rows, or of their [units](super::ParameterKind::Unit)' totals.
///
/// Variable 0 is what a row adds to the numerator. Variable 1 is what it adds to the denominator; a plain mean of
/// rows has none. Variables 2 and 3 are the same of a [covariate](super::ParameterKind::Covariate).
#[derive(Clone, Debug)]
pub struct Moments(moments::Moments, bool);

impl Moments {
    /// The moments, up to the second, of `count` values with this mean and sample variance.
    pub fn of_summary(count: f64, mean: f64, variance: f64) -> Self {
        Self(moments::Moments::of_summary(count, mean, variance), false)
    }

    /// Whether some unit of this slice is in several rows of its feature table, as one that is on both sides is.
    pub fn has_shared_units(&self) -> bool {
        self.1
    }

    /// How many rows or units there are.
    pub fn count(&self) -> f64 {
        self.0.count()
    }

    /// How many variables each has.
    pub fn variables(&self) -> usize {
        self.0.variables()
    }

    /// One variable's mean, or NaN.
    pub fn mean(&self, variable: usize) -> f64 {
        self.0.mean(variable)
    }

    /// That mean less the other's, without the rounding of either.
    pub fn mean_minus(&self, other: &Self, variable: usize) -> f64 {
        self.0.mean_minus(&other.0, variable)
    }

    /// The central moment of a weighted sum of the first variables. It is NaN past the fourth order, or whichever is kept.
    pub fn central(&self, weights: &[f64], order: usize) -> f64 {
        self.0.central(weights, order)
    }

    /// The moments of the rows of both, which must come from one input.
    pub fn merged(&self, other: &Self) -> Result<Self> {
        of_one_kind(self.0.merged(&other.0))
    }

    /// The moments of the rows that are not in `part`, which must come from the same input.
    pub fn without(&self, part: &Self) -> Result<Self> {
        of_one_kind(self.0.without(&part.0))
    }
}

fn of_one_kind(combined: Option<moments::Moments>) -> Result<Moments> {
    combined
        .map(|own| Moments(own, false))
        .ok_or_else(|| exec_datafusion_err!("moments of different inputs cannot be combined"))
}

impl FeatureBatch {
    /// Each row's value of an input that holds moments.
    pub fn moments(&self, input: &Input) -> Result<Vec<Moments>> {
        Ok(read_moments(self.column(input))?.into_iter().map(|(own, is_shared)| Moments(own, is_shared)).collect())
    }
}
