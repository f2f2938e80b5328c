//! The sums of powers that are kept of some rows, and how rows are added to them.

use std::sync::OnceLock;

/// The most variables that one set of moments has.
pub const MAX_VARIABLES: usize = 8;
pub(super) const MAX_ORDER: usize = 4;
/// Among fewer rows than this, an origin far from their mean costs few digits.
const FEWEST_TO_CENTRE: f64 = 32.0;

/// One product of powers of the variables.
#[derive(Clone, Debug)]
pub(super) struct Monomial {
    pub exponents: [u8; MAX_VARIABLES],
    pub degree: usize,
    /// The monomial that this is a multiple of, and the variable that multiplies it.
    pub factors: (usize, usize),
    /// For each variable that occurs, the monomial with one power less of it.
    lower: [usize; MAX_VARIABLES],
    /// For each variable, the monomial with one power more of it, if that is kept.
    higher: [usize; MAX_VARIABLES],
    /// How often it occurs when a sum of the variables is raised to its degree.
    pub multiplicity: f64,
}

/// Which sums are kept: every product of up to `order` of the variables, by rising degree.
#[derive(Clone, Debug)]
pub struct Shape {
    pub(super) variables: usize,
    pub(super) order: usize,
    pub(super) monomials: Vec<Monomial>,
    /// Each numerator and its denominator.
    pub(super) ratios: Vec<(usize, usize)>,
    /// For each variable, its denominator. One that has none is given itself, and its slope stays 0.
    denominators: [usize; MAX_VARIABLES],
    is_denominator: [bool; MAX_VARIABLES],
}

impl Shape {
    /// The shape for 1 to [`MAX_VARIABLES`] variables and an order of 2 to 4. Other numbers are brought into those ranges.
    /// The variables go in pairs, of a numerator and its denominator.
    pub fn of(variables: usize, order: usize) -> &'static Self {
        static ALL: [[OnceLock<Shape>; MAX_ORDER - 1]; MAX_VARIABLES] =
            [const { [const { OnceLock::new() }; MAX_ORDER - 1] }; MAX_VARIABLES];
        let (variables, order) = (variables.clamp(1, MAX_VARIABLES), order.clamp(2, MAX_ORDER));
        ALL[variables - 1][order - 2].get_or_init(|| Self::new(variables, order))
    }

    fn new(variables: usize, order: usize) -> Self {
        let (exponents, lower) = ([0; MAX_VARIABLES], [0; MAX_VARIABLES]);
        let higher = [0; MAX_VARIABLES];
        let mut monomials = vec![Monomial { exponents, degree: 0, factors: (0, 0), lower, higher, multiplicity: 1.0 }];
        let mut parent = 0;
        while monomials[parent].degree < order {
            for variable in monomials[parent].factors.1..variables {
                let Monomial { mut exponents, degree, multiplicity, .. } = monomials[parent];
                exponents[variable] += 1;
                let lower: [usize; MAX_VARIABLES] = std::array::from_fn(|reduced| {
                    let mut wanted = exponents;
                    wanted[reduced] = wanted[reduced].saturating_sub(1);
                    monomials.iter().position(|known| known.exponents == wanted).unwrap_or(0)
                });
                let multiplicity = multiplicity * (degree + 1) as f64 / f64::from(exponents[variable]);
                for present in (0..variables).filter(|&present| exponents[present] > 0) {
                    monomials[lower[present]].higher[present] = monomials.len();
                }
                monomials.push(Monomial {
                    exponents,
                    degree: degree + 1,
                    factors: (parent, variable),
                    lower,
                    higher,
                    multiplicity,
                });
            }
            parent += 1;
        }
        Self::with_ratios(
            variables,
            order,
            monomials,
            (1..variables).step_by(2).map(|below| (below - 1, below)).collect(),
        )
    }

    fn with_ratios(variables: usize, order: usize, monomials: Vec<Monomial>, ratios: Vec<(usize, usize)>) -> Self {
        let (mut denominators, mut is_denominator) = (std::array::from_fn(|variable| variable), [false; MAX_VARIABLES]);
        for &(above, below) in &ratios {
            (denominators[above], is_denominator[below]) = (below, true);
        }
        Self { variables, order, monomials, ratios, denominators, is_denominator }
    }

    /// The shape of fewer variables, of which `sources[v]` has the values of variable `v`. One without a source is constant.
    /// Numerators may share a source if their denominators do, and no numerator shares one with a denominator.
    pub fn narrowed(&self, sources: &[Option<usize>]) -> Self {
        let plain = Self::of(sources.iter().flatten().max().map_or(0, |last| last + 1), self.order);
        let mut ratios =
            Vec::from_iter(self.ratios.iter().filter_map(|&(above, below)| sources[above].zip(sources[below])));
        ratios.sort_unstable();
        ratios.dedup();
        Self::with_ratios(plain.variables, self.order, plain.monomials.clone(), ratios)
    }

    /// How many numbers a *state* has: the origin of each variable, the sums, and then the slope of each variable on its
    /// denominator. All zeros is the state of no rows.
    pub fn width(&self) -> usize {
        2 * self.variables + self.monomials.len()
    }

    /// A state's origins, sums and slopes.
    pub(super) fn parts<'a>(&self, state: &'a [f64]) -> [&'a [f64]; 3] {
        let (origins, rest) = state.split_at(self.variables);
        let (sums, slopes) = rest.split_at(self.monomials.len());
        [origins, sums, slopes]
    }

    fn parts_mut<'a>(&self, state: &'a mut [f64]) -> [&'a mut [f64]; 3] {
        let (origins, rest) = state.split_at_mut(self.variables);
        let (sums, slopes) = rest.split_at_mut(self.monomials.len());
        [origins, sums, slopes]
    }

    /// Where the sum of the products of two variables' distances is among the sums.
    pub(super) fn product(&self, a: usize, b: usize) -> usize {
        self.monomials[1 + a].higher[b]
    }

    /// How far a variable's mean is from its origin.
    pub(super) fn offset(&self, state: &[f64], variable: usize) -> f64 {
        let [_, sums, slopes] = self.parts(state);
        let along_line =
            if slopes[variable] == 0.0 { 0.0 } else { slopes[variable] * sums[1 + self.denominators[variable]] };
        (sums[1 + variable] + along_line) / sums[0]
    }

    /// How far `point` is from a state's origin, and for a numerator from its line.
    fn distances(&self, state: &[f64], point: &[f64]) -> [f64; MAX_VARIABLES] {
        let ([origins, _, slopes], mut distances) = (self.parts(state), [0.0; MAX_VARIABLES]);
        distances
            .iter_mut()
            .zip(point.iter().zip(origins))
            .for_each(|(distance, (at, origin))| *distance = at - origin);
        for &(above, below) in self.ratios.iter().filter(|(above, _)| slopes[*above] != 0.0) {
            distances[above] -= slopes[above] * distances[below];
        }
        distances
    }

    /// Adds each of `rows`, a row of `columns` with its group, to that group's state in `states`.
    pub fn add_rows(&self, states: &mut [f64], columns: &[&[f64]], rows: &[(u32, u32)]) {
        let (mut values, mut products) = (vec![0.0; self.variables], vec![1.0; self.monomials.len()]);
        for &(row, group) in rows {
            let state = &mut states[group as usize * self.width()..][..self.width()];
            values.iter_mut().zip(columns).for_each(|(value, column)| *value = column[row as usize]);
            if is_origin_due(state[self.variables]) {
                self.place_origin(state, &values);
            }
            let squares = |below: usize| state[self.variables + self.product(below, below)];
            if self.ratios.iter().any(|&(_, below)| is_fit_due(squares(below), values[below] - state[below])) {
                self.fit_to_row(state, &values);
            }
            let (distances, [_, sums, _]) = (self.distances(state, &values), self.parts_mut(state));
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
        let [origins, sums, _] = self.parts(state);
        if sums[0] == 0.0 {
            state[..self.variables].copy_from_slice(row);
        } else if sums[0] >= FEWEST_TO_CENTRE && sums.iter().all(|sum| sum.is_finite()) {
            let mut means = [0.0; MAX_VARIABLES];
            (0..self.variables).for_each(|variable| means[variable] = origins[variable] + self.offset(state, variable));
            self.move_origin(state, &means[..self.variables]);
        }
    }

    fn move_origin(&self, state: &mut [f64], to: &[f64]) {
        let (distances, [origins, sums, _]) = (self.distances(state, to), self.parts_mut(state));
        self.shift(sums, distances[..self.variables].iter().map(|distance| -distance));
        origins.copy_from_slice(to);
    }

    /// Fits each line to the rows so far and to `row`, before that is added: a poor line would cost its digits for good.
    #[cold]
    fn fit_to_row(&self, state: &mut [f64], row: &[f64]) {
        for &(above, below) in &self.ratios {
            let ([products, squares], run) = (self.line_sums(state, state, (above, below)), row[below] - state[below]);
            let slope = (products + (row[above] - state[above]) * run) / (squares + run * run);
            self.set_slope(state, (above, below), slope);
        }
    }

    /// The sums of `xy` and of `y²` over a state's rows, where `x` and `y` are a ratio's plain distances from `origins`.
    fn line_sums(&self, state: &[f64], origins: &[f64], (above, below): (usize, usize)) -> [f64; 2] {
        let [own, sums, slopes] = self.parts(state);
        let (rise, run) = (own[above] - origins[above], own[below] - origins[below]);
        let (y, yy) = (sums[1 + below], sums[self.product(below, below)]);
        let (x, xy) = (sums[1 + above] + slopes[above] * y, sums[self.product(above, below)] + slopes[above] * yy);
        [xy + run * x + rise * (y + sums[0] * run), yy + run * (2.0 * y + sums[0] * run)]
    }

    /// Takes every numerator's distances from its origin alone, so that its slope is 0.
    pub fn remove_slopes(&self, state: &mut [f64]) {
        self.ratios.iter().for_each(|&ratio| self.set_slope(state, ratio, 0.0));
    }

    /// Takes a numerator's distances from the line of another slope, by the binomial theorem. One that is not finite is ignored.
    fn set_slope(&self, state: &mut [f64], (above, below): (usize, usize), slope: f64) {
        let [_, sums, slopes] = self.parts_mut(state);
        if !slope.is_finite() {
            return;
        }
        let change = std::mem::replace(&mut slopes[above], slope) - slope;
        if change == 0.0 || sums[self.product(below, below)] == 0.0 {
            return;
        }
        for pass in 1..=self.order as u8 {
            // The higher powers of the numerator go first, as each reads the next lower one.
            for step in 0..sums.len() {
                let at = if above < below { step } else { sums.len() - 1 - step };
                if self.monomials[at].exponents[above] >= pass {
                    sums[at] += change * sums[self.monomials[self.monomials[at].lower[above]].higher[below]];
                }
            }
        }
    }

    /// Where each number of a state is in a state of `narrow`, which is this shape [narrowed](Self::narrowed) to `sources`.
    /// The numbers of a constant are nowhere.
    pub fn places_in(&self, narrow: &Self, sources: &[Option<usize>]) -> Vec<Option<usize>> {
        let place = |monomial: &Monomial| {
            let mut exponents = [0; MAX_VARIABLES];
            for (source, &power) in sources.iter().zip(&monomial.exponents).filter(|(_, power)| **power > 0) {
                exponents[(*source)?] += power;
            }
            Some(narrow.variables + narrow.monomials.iter().position(|known| known.exponents == exponents)?)
        };
        let slopes = sources.iter().map(|source| Some(narrow.variables + narrow.monomials.len() + (*source)?));
        sources.iter().copied().chain(self.monomials.iter().map(place)).chain(slopes).collect()
    }

    /// Turns sums of powers of distances into those with `shift` added to each distance, by the binomial theorem.
    pub(super) fn shift(&self, sums: &mut [f64], shift: impl Iterator<Item = f64>) {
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
            let mut moved = from.to_vec();
            for &ratio in &self.ratios {
                // The lines of a whole fit its part already.
                if sign > 0.0 {
                    let [own, other] = [&*into, from].map(|state| self.line_sums(state, into, ratio));
                    self.set_slope(into, ratio, (own[0] + other[0]) / (own[1] + other[1]));
                }
                self.set_slope(&mut moved, ratio, self.parts(into)[2][ratio.0]);
            }
            self.move_origin(&mut moved, &into[..self.variables]);
            let ([_, sums, _], [_, moved, _]) = (self.parts_mut(into), self.parts(&moved));
            sums.iter_mut().zip(moved).for_each(|(sum, moved)| *sum += sign * moved);
        }
    }
}

/// Whether a count is 0 or a power of two.
#[inline(always)]
fn is_origin_due(count: f64) -> bool {
    count.to_bits().trailing_zeros() >= f64::MANTISSA_DIGITS - 1
}

/// Whether a denominator's `distance` takes its sum of `squares` past a power of 256. So a line is never used far beyond the
/// rows that it was fitted to, and is fitted only a few times.
#[inline(always)]
fn is_fit_due(squares: f64, distance: f64) -> bool {
    // All but the lowest three bits of the exponent.
    let scale = |sum: f64| sum.to_bits() >> (f64::MANTISSA_DIGITS + 2);
    scale(squares + distance * distance) != scale(squares)
}

/// Like [`Shape::add_rows`] for one row, and unrolled for a `shape` that has so many variables and sums.
#[inline(always)]
pub fn add_row<const VARIABLES: usize, const SUMS: usize>(shape: &Shape, state: &mut [f64], row: [f64; VARIABLES]) {
    let state = &mut state[..2 * VARIABLES + SUMS];
    if is_origin_due(state[VARIABLES]) {
        shape.place_origin(state, &{ row });
    }
    let mut distances: [f64; VARIABLES] = std::array::from_fn(|variable| row[variable] - state[variable]);
    // A variable's square comes after the count, the variables, and the products that have an earlier variable.
    let squares = |at: usize| state[VARIABLES + 1 + VARIABLES + at * (2 * VARIABLES + 1 - at) / 2];
    if let [above, below] = &mut distances[..] {
        // Only the second of two can be a denominator. With no index to look up, the distances stay in registers.
        if shape.is_denominator[1] {
            if is_fit_due(squares(1), *below) {
                shape.fit_to_row(state, &{ row });
            }
            *above -= state[VARIABLES + SUMS] * *below;
        }
    } else if VARIABLES > 2 {
        if (0..VARIABLES).any(|at| shape.is_denominator[at] && is_fit_due(squares(at), distances[at])) {
            shape.fit_to_row(state, &{ row });
        }
        let (plain, slopes) = (distances, &state[VARIABLES + SUMS..]);
        for at in (0..VARIABLES).filter(|&at| shape.denominators[at] != at) {
            distances[at] -= slopes[at] * plain[shape.denominators[at]];
        }
    }
    let sums = &mut state[VARIABLES..][..SUMS];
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
