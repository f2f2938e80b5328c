//! The spread behind a mean or a ratio.

use datafusion::common::Result;

use super::{FeatureBatch, Input};
use crate::expr::read_moments;

/// The first and second moments of each row's numerator `x` and denominator `y`. For a mean, `y` is 1.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Moments {
    /// How many rows there are.
    pub count: f64,
    /// The `x` and `y` that the sums are measured from.
    pub origin: [f64; 2],
    /// The sums of `x` and `y`.
    pub sums: [f64; 2],
    /// The sums of `xx`, `xy` and `yy`.
    pub products: [f64; 3],
}

impl FeatureBatch {
    /// Each row's value of the first input of a [`Moments`](super::ParameterKind::Moments) argument.
    pub fn moments(&self, input: &Input) -> Result<Vec<Moments>> {
        let public = |[count, x, y, sx, sy, xx, xy, yy]: [f64; 8]| Moments {
            count,
            origin: [x, y],
            sums: [sx, sy],
            products: [xx, xy, yy],
        };
        Ok(read_moments(self.column(input))?.iter().map(|moments| public(moments.to_parts())).collect())
    }
}
