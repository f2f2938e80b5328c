//! What is kept of one side's rows in one cell.

use std::iter::Sum;
use std::ops::{Add, Sub};

/// The number of rows, and sums over them of a numerator `y`, its magnitude, a denominator `n` and their products.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sums {
    pub rows: f64,
    pub y: f64,
    pub magnitude: f64,
    pub n: f64,
    pub yy: f64,
    pub yn: f64,
    pub nn: f64,
}

/// Those of the control side, and then of the test side.
pub type Sides = [Sums; 2];

impl Sums {
    /// Those of so many `rows` that each add `y` and `n`.
    #[inline]
    pub fn of_equal_rows(rows: f64, y: f64, n: f64) -> Self {
        let magnitude = rows * y.abs();
        Self { rows, y: rows * y, magnitude, n: rows * n, yy: rows * y * y, yn: rows * y * n, nn: rows * n * n }
    }

    /// Those of the same rows, with their numerators and denominators multiplied.
    #[inline]
    pub fn times(self, factor: f64) -> Self {
        let ([y, magnitude, n], square) = ([self.y, self.magnitude, self.n].map(|sum| factor * sum), factor * factor);
        Self { y, magnitude, n, yy: square * self.yy, yn: square * self.yn, nn: square * self.nn, ..self }
    }

    /// The sum of squares of `y - ratio * n`.
    #[inline]
    pub fn squares_about(&self, ratio: f64) -> f64 {
        (self.yy - 2.0 * ratio * self.yn + ratio * ratio * self.nn).max(0.0)
    }

    /// Those of the numerator by itself, over a denominator of 1 for each row.
    #[inline]
    pub fn of_numerator(self) -> Self {
        Self { n: self.rows, yn: self.y, nn: self.rows, ..self }
    }

    /// The same for the denominator.
    #[inline]
    pub fn of_denominator(self) -> Self {
        Self { y: self.n, magnitude: self.n, yy: self.nn, ..self }.of_numerator()
    }
}

impl Add for Sums {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        let Self { rows, y, magnitude, n, yy, yn, nn } = other;
        Self {
            rows: self.rows + rows,
            y: self.y + y,
            magnitude: self.magnitude + magnitude,
            n: self.n + n,
            yy: self.yy + yy,
            yn: self.yn + yn,
            nn: self.nn + nn,
        }
    }
}

impl Sub for Sums {
    type Output = Self;

    fn sub(self, Self { rows, y, magnitude, n, yy, yn, nn }: Self) -> Self {
        self + Self { rows: -rows, y: -y, magnitude: -magnitude, n: -n, yy: -yy, yn: -yn, nn: -nn }
    }
}

impl Sum for Sums {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), Add::add)
    }
}

/// The total of each side.
pub fn total(all: impl Iterator<Item = Sides>) -> Sides {
    all.fold(Sides::default(), |[control, test], [more, further]| [control + more, test + further])
}

/// `dividend / divisor`, or 0 if there is nothing to divide by.
#[inline]
pub fn quotient(dividend: f64, divisor: f64) -> f64 {
    if divisor != 0.0 { dividend / divisor } else { 0.0 }
}
