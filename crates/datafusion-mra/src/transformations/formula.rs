//! A metric as a function of sums.

use datafusion::common::Result;
use mra_stats::formula;

use super::{FeatureBatch, Input};

/// A [`Formula`](super::ParameterKind::Formula) argument. A *point* is a value for each of its [`sums`](Self::sums), in their order.
#[derive(Clone, Debug)]
pub struct Formula {
    pub(super) function: formula::Formula,
    pub(super) sums: Vec<Input>,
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
        let mut points = vec![0.0; slices.len() * self.sums.len()];
        for (variable, sum) in self.sums.iter().enumerate() {
            let places = points.iter_mut().skip(variable).step_by(self.sums.len());
            places.zip(slices.sums_where(sum, condition, side)?).for_each(|(place, sum)| *place = sum);
        }
        Ok(points)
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
