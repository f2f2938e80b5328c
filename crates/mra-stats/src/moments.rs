//! Joint moments of a few variables, from sums of powers that stay accurate beside a huge mean.
//!
//! The sums are of the distances from an origin among the rows, so nothing large is ever raised to a power and
//! then subtracted (Chan, Golub and LeVeque, 1983).

use std::sync::OnceLock;

/// What is left of a sum of squares below this share of it is rounding.
pub(crate) const ROUNDING: f64 = 1e-13;
/// The most variables that one set of moments has.
pub const MAX_VARIABLES: usize = 8;
const MAX_ORDER: usize = 4;
/// Among fewer rows than this, an origin far from their mean costs few digits.
const FEWEST_TO_CENTRE: f64 = 32.0;

/// One product of powers of the variables.
#[derive(Debug)]
struct Monomial {
    exponents: [u8; MAX_VARIABLES],
    degree: usize,
    /// The monomial that this is a multiple of, and the variable that multiplies it.
    factors: (usize, usize),
    /// For each variable that occurs, the monomial with one power less of it.
    lower: [usize; MAX_VARIABLES],
    /// How often it occurs when a sum of the variables is raised to its degree.
    multiplicity: f64,
}

/// Which sums are kept: every product of up to `order` of the variables, by rising degree.
#[derive(Debug)]
pub struct Shape {
    variables: usize,
    order: usize,
    monomials: Vec<Monomial>,
}

impl Shape {
    /// The shape for 1 to [`MAX_VARIABLES`] variables and an order of 2 to 4. Other numbers are brought into those ranges.
    pub fn of(variables: usize, order: usize) -> &'static Self {
        static ALL: [[OnceLock<Shape>; MAX_ORDER - 1]; MAX_VARIABLES] =
            [const { [const { OnceLock::new() }; MAX_ORDER - 1] }; MAX_VARIABLES];
        let (variables, order) = (variables.clamp(1, MAX_VARIABLES), order.clamp(2, MAX_ORDER));
        ALL[variables - 1][order - 2].get_or_init(|| Self::new(variables, order))
    }

    fn new(variables: usize, order: usize) -> Self {
        let (exponents, lower) = ([0; MAX_VARIABLES], [0; MAX_VARIABLES]);
        let mut monomials = vec![Monomial { exponents, degree: 0, factors: (0, 0), lower, multiplicity: 1.0 }];
        let mut parent = 0;
        while monomials[parent].degree < order {
            for variable in monomials[parent].factors.1..variables {
                let Monomial { mut exponents, degree, multiplicity, .. } = monomials[parent];
                exponents[variable] += 1;
                let lower = std::array::from_fn(|reduced| {
                    let mut wanted = exponents;
                    wanted[reduced] = wanted[reduced].saturating_sub(1);
                    monomials.iter().position(|known| known.exponents == wanted).unwrap_or(0)
                });
                let multiplicity = multiplicity * (degree + 1) as f64 / f64::from(exponents[variable]);
                monomials.push(Monomial {
                    exponents,
                    degree: degree + 1,
                    factors: (parent, variable),
                    lower,
                    multiplicity,
                });
            }
            parent += 1;
        }
        Self { variables, order, monomials }
    }

    /// How many numbers a *state* has: the origin of each variable, and then the sums. All zeros is the state of no rows.
    pub fn width(&self) -> usize {
        self.variables + self.monomials.len()
    }

    /// Adds each of `rows`, a row of `columns` with its group, to that group's state in `states`.
    pub fn add_rows(&self, states: &mut [f64], columns: &[&[f64]], rows: &[(u32, u32)]) {
        let (mut distances, mut products) = ([0.0; MAX_VARIABLES], vec![1.0; self.monomials.len()]);
        for &(row, group) in rows {
            let (state, value) =
                (&mut states[group as usize * self.width()..][..self.width()], |column: &&[f64]| column[row as usize]);
            if is_origin_due(state[self.variables]) {
                self.place_origin(state, &Vec::from_iter(columns.iter().map(value)));
            }
            let (origin, sums) = state.split_at_mut(self.variables);
            for ((origin, distance), column) in origin.iter().zip(&mut distances).zip(columns) {
                *distance = value(column) - origin;
            }
            sums[0] += 1.0;
            for (at, Monomial { factors: (parent, variable), .. }) in self.monomials.iter().enumerate().skip(1) {
                products[at] = products[*parent] * distances[*variable];
                sums[at] += products[at];
            }
        }
    }

    /// The origin is the first `row`. That may be an outlier, so it moves to the mean each time that the count has doubled.
    #[cold]
    fn place_origin(&self, state: &mut [f64], row: &[f64]) {
        let (origin, sums) = state.split_at_mut(self.variables);
        if sums[0] == 0.0 {
            origin.copy_from_slice(row);
        } else if sums[0] >= FEWEST_TO_CENTRE && sums.iter().all(|sum| sum.is_finite()) {
            let mut shifts = [0.0; MAX_VARIABLES];
            for ((origin, shift), sum) in origin.iter_mut().zip(&mut shifts).zip(&sums[1..]) {
                let mean = *origin + sum / sums[0];
                *shift = std::mem::replace(origin, mean) - mean;
            }
            self.shift(sums, shifts.into_iter().take(self.variables));
        }
    }

    /// Where each number of a state is in a state of `narrow`, whose variable `sources[v]` has the values of variable `v`.
    /// A variable without a source is constant, and its numbers are nowhere.
    pub fn places_in(&self, narrow: &Self, sources: &[Option<usize>]) -> Vec<Option<usize>> {
        let place = |monomial: &Monomial| {
            let mut exponents = [0; MAX_VARIABLES];
            for (source, &power) in sources.iter().zip(&monomial.exponents).filter(|(_, power)| **power > 0) {
                exponents[(*source)?] += power;
            }
            Some(narrow.variables + narrow.monomials.iter().position(|known| known.exponents == exponents)?)
        };
        sources.iter().copied().chain(self.monomials.iter().map(place)).collect()
    }

    /// Turns sums of powers of distances into those with `shift` added to each distance, by the binomial theorem.
    fn shift(&self, sums: &mut [f64], shift: impl Iterator<Item = f64>) {
        for (variable, shift) in shift.enumerate().filter(|(_, shift)| *shift != 0.0) {
            for pass in 1..=self.order as u8 {
                for (at, monomial) in self.monomials.iter().enumerate().rev() {
                    if monomial.exponents[variable] >= pass {
                        sums[at] += shift * sums[monomial.lower[variable]];
                    }
                }
            }
        }
    }

    /// Adds the rows of one state to another. With a `sign` of -1, it takes them out.
    pub fn merge(&self, into: &mut [f64], from: &[f64], sign: f64) {
        if into[self.variables] == 0.0 && sign > 0.0 {
            into.copy_from_slice(from);
        } else if from[self.variables] != 0.0 {
            let ((origin, sums), mut moved) = (into.split_at_mut(self.variables), from[self.variables..].to_vec());
            self.shift(&mut moved, from.iter().zip(&*origin).map(|(from, to)| from - to));
            sums.iter_mut().zip(moved).for_each(|(sum, moved)| *sum += sign * moved);
        }
    }
}

/// Whether a count is 0 or a power of two.
#[inline(always)]
fn is_origin_due(count: f64) -> bool {
    count.to_bits().trailing_zeros() >= f64::MANTISSA_DIGITS - 1
}

/// Like [`Shape::add_rows`] for one row, and unrolled for the shape of order 2 or 4 that has so many variables and sums.
#[inline(always)]
pub fn add_row<const VARIABLES: usize, const SUMS: usize>(state: &mut [f64], row: [f64; VARIABLES]) {
    let state = &mut state[..VARIABLES + SUMS];
    if is_origin_due(state[VARIABLES]) {
        let order = if SUMS == (VARIABLES + 1) * (VARIABLES + 2) / 2 { 2 } else { MAX_ORDER };
        Shape::of(VARIABLES, order).place_origin(state, &{ row });
    }
    let (origin, sums) = state.split_at_mut(VARIABLES);
    let distances: [f64; VARIABLES] = std::array::from_fn(|variable| row[variable] - origin[variable]);
    let (factors, mut products) = (const { factors::<SUMS>(VARIABLES) }, [1.0; SUMS]);
    for at in 1..SUMS {
        products[at] = products[factors[at].0] * distances[factors[at].1];
    }
    sums.iter_mut().zip(products).for_each(|(sum, product)| *sum += product);
}

/// The [factors](Monomial::factors) of the first `SUMS` monomials.
const fn factors<const SUMS: usize>(variables: usize) -> [(usize, usize); SUMS] {
    let (mut factors, mut at, mut parent, mut variable) = ([(0, 0); SUMS], 1, 0, 0);
    while at < SUMS {
        factors[at] = (parent, variable);
        (at, variable) = (at + 1, variable + 1);
        if variable == variables {
            parent += 1;
            variable = factors[parent].1;
        }
    }
    factors
}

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
    fn central(&self, weights: &[f64], order: usize) -> f64;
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
        let sums = &state[shape.variables..];
        let mut centred = sums.to_vec();
        shape.shift(&mut centred, sums[1..=shape.variables].iter().map(|sum| -sum / sums[0]));
        Self { shape, state, centred }
    }

    /// The moments of `count` values with this mean and sample variance. One value needs no variance.
    pub fn of_summary(count: f64, mean: f64, variance: f64) -> Self {
        let squares = if count > 1.0 { variance * (count - 1.0) } else { 0.0 };
        Self::new(Shape::of(1, 2), if count > 0.0 { vec![mean, count, 0.0, squares] } else { vec![0.0; 4] })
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
        self.state[self.shape.variables + 1 + variable] / self.count()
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
        let term = |(monomial, sum): (&Monomial, &f64)| {
            let powers = monomial.exponents[..self.variables()].iter().enumerate();
            let weight = |variable: usize| weights.get(variable).copied().unwrap_or(0.0);
            powers.fold(monomial.multiplicity * sum, |term, (variable, &power)| {
                (0..power).fold(term, |term, _| term * weight(variable))
            })
        };
        let terms = self.shape.monomials.iter().zip(&self.centred).filter(|(monomial, _)| monomial.degree == order);
        if order > self.shape.order { f64::NAN } else { terms.map(term).sum::<f64>() / self.count() }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn whole_merged_and_removed_moments_equal_their_definitions_beside_any_mean() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..200 {
            let (variables, offset) = (1 + round % 4, if round % 3 == 0 { 1e12 } else { 0.0 });
            let small: Vec<Vec<f64>> =
                (0..variables).map(|_| (0..20).map(|_| f64::from(rng.random_range(-5..50))).collect()).collect();
            let weights: Vec<f64> = (0..variables).map(|_| rng.random_range(-2.0..2.0)).collect();
            let of = |rows: std::ops::Range<usize>| {
                let columns: Vec<Vec<f64>> =
                    small.iter().map(|column| column[rows.clone()].iter().map(|x| x + offset).collect()).collect();
                Moments::of_columns(&Vec::from_iter(columns.iter().map(Vec::as_slice)))
            };
            let cut = rng.random_range(0..15);
            let (merged, rest) = (of(0..cut).merged(&of(cut..20)).unwrap(), of(0..20).without(&of(0..cut)).unwrap());
            for (found, start) in [(of(0..20), 0), (merged, 0), (rest, cut)] {
                let sums: Vec<f64> =
                    (start..20).map(|row| (0..variables).map(|at| weights[at] * small[at][row]).sum()).collect();
                let mean = sums.iter().sum::<f64>() / sums.len() as f64;
                for order in 2..=4 {
                    let expected = sums.iter().map(|sum| (sum - mean).powi(order)).sum::<f64>() / sums.len() as f64;
                    assert!((found.central(&weights, order as usize) - expected).abs() < 1e-9 * 100_f64.powi(order));
                }
            }
        }
    }

    #[test]
    fn an_outlier_that_comes_first_costs_no_digits() {
        let usual = Vec::from_iter((0..20_000).map(|row| f64::from(row * 37 % 101) / 10.0));
        let (all, expected) = ([&[3e7][..], &usual].concat(), Moments::of_columns(&[&usual]).central(&[1.0], 2));
        let mut unrolled = vec![0.0; 6];
        all.iter().for_each(|&value| add_row::<1, 5>(&mut unrolled, [value]));
        for whole in [Moments::of_columns(&[&all]), Moments::new(Shape::of(1, 4), unrolled)] {
            let rest = whole.without(&Moments::of_columns(&[&all[..1]])).unwrap();
            assert!((rest.central(&[1.0], 2) / expected - 1.0).abs() < 1e-3);
        }
    }

    #[test]
    fn a_constant_rest_has_no_spread() {
        let [whole, part] =
            [&[0.7, 31.4, 0.1, 0.1, 0.1][..], &[0.7, 31.4]].map(|values| Moments::of_columns(&[values]));
        assert_eq!(whole.without(&part).unwrap().central(&[1.0], 2), 0.0);
    }
}
