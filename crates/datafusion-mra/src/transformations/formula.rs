//! A metric as a function of sums.

use datafusion::common::Result;
use mra_stats::formula;

use super::{FeatureBatch, Input};

/// A [`Formula`](super::ParameterKind::Formula) argument. A *point* is a value for each of its [`sums`](Self::sums), in their order.
#[derive(Clone, Debug)]
pub struct Formula {
    pub(super) function: formula::Formula,
    pub(super) sums: Vec<Input>,
    /// The same with the true distinct counts in place of their shares. Empty if there are none.
    pub(super) exact: Vec<Input>,
}

impl Formula {
    /// The sums and counts that it is a function of. There is at least one.
    ///
    /// Their order says nothing of their roles: a ratio's numerator may come last. Use [`value`](Self::value) and the gradient.
    pub fn sums(&self) -> &[Input] {
        &self.sums
    }

    /// Whether it is just its one sum.
    pub fn is_sum(&self) -> bool {
        matches!(self.function, formula::Formula::Variable(_))
    }

    /// Each slice's point over the rows where `condition` is `side`, one after another.
    pub fn points(&self, slices: &FeatureBatch, condition: &Input, side: bool) -> Result<Vec<f64>> {
        points_of(&self.sums, slices, condition, side)
    }

    /// Each slice's own value over those rows. Unlike a [point](Self::points), it has the slice's true distinct counts.
    pub fn values(&self, slices: &FeatureBatch, condition: &Input, side: bool) -> Result<Vec<f64>> {
        let points = points_of(if self.exact.is_empty() { &self.sums } else { &self.exact }, slices, condition, side)?;
        Ok(points.chunks_exact(self.sums.len()).map(|point| self.value(point)).collect())
    }

    /// If it is a weighted sum of its sums, or one such over another: the weights above the line, and any below it.
    pub fn fraction(&self) -> Option<(Vec<f64>, Option<Vec<f64>>)> {
        formula::fraction(&self.function, self.sums.len())
    }

    /// Its value at a point, or NaN where it has none.
    pub fn value(&self, point: &[f64]) -> f64 {
        self.function.value(point)
    }

    /// Its mean slope by each sum along the line between two points. NaN where that line meets a pole.
    pub fn mean_gradient(&self, from: &[f64], to: &[f64]) -> Vec<f64> {
        formula::mean_gradient(&self.function, from, to).unwrap_or_else(|| vec![f64::NAN; self.sums.len()])
    }
}

fn points_of(sums: &[Input], slices: &FeatureBatch, condition: &Input, side: bool) -> Result<Vec<f64>> {
    let mut points = vec![0.0; slices.len() * sums.len()];
    for (variable, sum) in sums.iter().enumerate() {
        let places = points.iter_mut().skip(variable).step_by(sums.len());
        places.zip(slices.sums_where(sum, condition, side)?).for_each(|(place, sum)| *place = sum);
    }
    Ok(points)
}
