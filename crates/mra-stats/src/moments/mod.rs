//! Joint moments of a few variables, from sums of powers that stay accurate beside a huge mean.
//!
//! The sums are of the distances from an origin among the rows, so nothing large is ever raised to a power and
//! then subtracted (Chan, Golub and LeVeque, 1983).
//!
//! That is not enough for a ratio. A unit's total of values near 1e8 is about 1e8 times its count, so both vary hugely, and a
//! test needs the small part of the one that the other does not explain. So a numerator's distance is taken from its
//! least-squares line on its denominator.

mod shape;
#[cfg(test)]
mod tests;

use shape::{MAX_ORDER, Monomial};
pub use shape::{MAX_VARIABLES, Shape, add_row};

/// What is left of a sum of squares below this share of it is rounding.
pub(crate) const ROUNDING: f64 = 1e-13;
/// Bounds the relative error of a residual from a ratio, which has been through a compensated sum and a few other operations.
pub(crate) const RESOLUTION: f64 = 8.0 * f64::EPSILON;

/// The means and the central moments of some rows' variables.
pub trait Joint {
    /// How many rows there are.
    fn count(&self) -> f64;
    /// How many variables each row has.
    fn variables(&self) -> usize;
    /// One variable's mean.
    fn mean(&self, variable: usize) -> f64;
    /// That mean less the other's, without the rounding of either.
    fn mean_minus(&self, other: &Self, variable: usize) -> f64;
    /// The central moment of this order of a weighted sum of the first variables. NaN past the order that is kept.
    /// A variance that is no more than rounding is 0.
    fn central(&self, weights: &[f64], order: usize) -> f64;
}

/// The second, third and fourth moments about a point that is `gap` below the mean, from the central ones.
pub(crate) fn shifted([second, third, fourth]: [f64; 3], gap: f64) -> [f64; 3] {
    [
        second + gap * gap,
        third + gap * (3.0 * second + gap * gap),
        fourth + gap * (4.0 * third + gap * (6.0 * second + gap * gap)),
    ]
}

/// A state, with its sums also taken about the means.
#[derive(Clone, Debug)]
pub struct Moments {
    shape: &'static Shape,
    state: Vec<f64>,
    centred: Vec<f64>,
}

impl Moments {
    /// The moments of a state of this shape.
    pub fn new(shape: &'static Shape, state: Vec<f64>) -> Self {
        let [_, sums, _] = shape.parts(&state);
        let mut centred = sums.to_vec();
        shape.shift(&mut centred, sums[1..=shape.variables].iter().map(|sum| -sum / sums[0]));
        Self { shape, state, centred }
    }

    /// The moments of `count` values with this mean and sample variance. One value needs no variance.
    pub fn of_summary(count: f64, mean: f64, variance: f64) -> Self {
        let squares = if count > 1.0 { variance * (count - 1.0) } else { 0.0 };
        Self::new(Shape::of(1, 2), if count > 0.0 { vec![mean, count, 0.0, squares, 0.0] } else { vec![0.0; 5] })
    }

    /// The moments of so many `[successes, trials]`, as 1s and 0s.
    pub fn of_trials([successes, trials]: [f64; 2]) -> Self {
        // The origin is the commoner value, from which each of the others is 1 away.
        let (origin, rare, sign) =
            if 2.0 * successes > trials { (1.0, trials - successes, -1.0) } else { (0.0, successes, 1.0) };
        Self::new(Shape::of(1, MAX_ORDER), vec![origin, trials, sign * rare, rare, sign * rare, rare, 0.0])
    }

    /// The moments of whole columns, up to the fourth.
    pub fn of_columns(columns: &[&[f64]]) -> Self {
        let (shape, rows) = (Shape::of(columns.len(), MAX_ORDER), columns.first().map_or(0, |first| first.len()));
        let mut state = vec![0.0; shape.width()];
        shape.add_rows(&mut state, columns, &Vec::from_iter((0..rows as u32).map(|row| (row, 0))));
        Self::new(shape, state)
    }

    /// The moments of the rows of both. `None` if the two are of different shapes.
    pub fn merged(&self, other: &Self) -> Option<Self> {
        self.combined(other, 1.0)
    }

    /// The moments of the rows that are not in `part`. `None` if the two are of different shapes.
    pub fn without(&self, part: &Self) -> Option<Self> {
        let mut rest = self.combined(part, -1.0)?;
        // A variable that is constant in the rest is left with only the rounding of the whole's sums.
        let is_flat = |monomial: &Monomial, at: usize| {
            monomial.degree == 2
                && monomial.multiplicity == 1.0
                && rest.centred[at] <= ROUNDING * self.state[self.shape.variables + at]
        };
        let monomials = self.shape.monomials.iter().enumerate();
        let flat = Vec::from_iter(
            monomials.clone().filter(|(at, monomial)| is_flat(monomial, *at)).map(|(_, square)| square.factors.1),
        );
        for (at, _) in monomials.filter(|(_, monomial)| flat.iter().any(|&variable| monomial.exponents[variable] > 0)) {
            rest.centred[at] = 0.0;
        }
        Some(rest)
    }

    fn combined(&self, other: &Self, sign: f64) -> Option<Self> {
        std::ptr::eq(self.shape, other.shape).then(|| {
            let mut state = self.state.clone();
            self.shape.merge(&mut state, &other.state, sign);
            Self::new(self.shape, state)
        })
    }

    /// How far a variable's mean is from its origin.
    fn offset(&self, variable: usize) -> f64 {
        self.shape.offset(&self.state, variable)
    }

    /// The weights of the distances that are kept, for these weights of the first variables.
    fn weights_of_distances(&self, given: &[f64]) -> [f64; MAX_VARIABLES] {
        let [_, _, slopes] = self.shape.parts(&self.state);
        let mut weights = std::array::from_fn(|variable| given.get(variable).copied().unwrap_or(0.0));
        self.shape.ratios.iter().for_each(|&(above, below)| weights[below] += weights[above] * slopes[above]);
        weights
    }

    /// The most variance that rounding can give a sum of the distances with these `weights`: that of the sums of powers, and
    /// that of a numerator's values, which lie on their line only to within their last digits.
    fn rounding(&self, weights: &[f64]) -> f64 {
        let [_, _, slopes] = self.shape.parts(&self.state);
        let variance = |variable: usize| self.centred[self.shape.product(variable, variable)] / self.count();
        let of_sums = (0..self.variables()).map(|variable| ROUNDING * weights[variable].powi(2) * variance(variable));
        let of_values = self.shape.ratios.iter().filter(|(above, _)| slopes[*above] != 0.0).map(|&(above, below)| {
            let mean_square = self.mean(above).powi(2) + slopes[above].powi(2) * variance(below);
            (RESOLUTION * weights[above]).powi(2) * mean_square
        });
        of_sums.chain(of_values).sum()
    }
}

impl Joint for Moments {
    fn count(&self) -> f64 {
        self.state[self.shape.variables]
    }

    fn variables(&self) -> usize {
        self.shape.variables
    }

    fn mean(&self, variable: usize) -> f64 {
        if variable < self.variables() { self.state[variable] + self.offset(variable) } else { f64::NAN }
    }

    fn mean_minus(&self, other: &Self, variable: usize) -> f64 {
        match variable < self.variables().min(other.variables()) {
            true => (self.state[variable] - other.state[variable]) + (self.offset(variable) - other.offset(variable)),
            false => f64::NAN,
        }
    }

    fn central(&self, weights: &[f64], order: usize) -> f64 {
        if order > self.shape.order {
            return f64::NAN;
        }
        let weights = self.weights_of_distances(weights);
        let term = |(monomial, sum): (&Monomial, &f64)| {
            let powers = monomial.exponents[..self.variables()].iter().enumerate();
            powers.fold(monomial.multiplicity * sum, |term, (variable, &power)| {
                (0..power).fold(term, |term, _| term * weights[variable])
            })
        };
        let terms = self.shape.monomials.iter().zip(&self.centred).filter(|(monomial, _)| monomial.degree == order);
        let moment = terms.map(term).sum::<f64>() / self.count();
        if order == 2 && moment <= self.rounding(&weights) { 0.0 } else { moment }
    }
}
