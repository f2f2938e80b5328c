//! What is kept of one side's rows in one cell.

use std::iter::Sum;
use std::ops::Add;

/// The number of rows, and sums over them of a numerator `y`, a denominator `n` and their products.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Sums {
    pub rows: f64,
    pub y: f64,
    pub n: f64,
    pub yy: f64,
    pub yn: f64,
    pub nn: f64,
}

impl Sums {
    /// Those of one row.
    pub fn of_row(y: f64, n: f64) -> Self {
        Self { rows: 1.0, y, n, yy: y * y, yn: y * n, nn: n * n }
    }

    /// The sum of squares of `y - ratio * n`.
    #[inline]
    pub(crate) fn scatter(&self, ratio: f64) -> f64 {
        (self.yy - 2.0 * ratio * self.yn + ratio * ratio * self.nn).max(0.0)
    }
}

impl Add for Sums {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        let Self { rows, y, n, yy, yn, nn } = other;
        Self {
            rows: self.rows + rows,
            y: self.y + y,
            n: self.n + n,
            yy: self.yy + yy,
            yn: self.yn + yn,
            nn: self.nn + nn,
        }
    }
}

impl Sum for Sums {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}
