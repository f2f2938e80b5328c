//! Means, variances and covariances that stay accurate beside a huge mean, and tests built on them.
//!
//! Sums are kept of the distances from one of the values, so nothing large is ever squared and
//! then subtracted (Chan, Golub and LeVeque, 1983).

use crate::{Skip, student};

/// What is left of a sum of squares below this share of it is rounding.
const ROUNDING: f64 = 1e-13;

/// The first and second moments of pairs `(x, y)`. For a plain mean, `y` is 1 throughout.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moments {
    count: f64,
    origin: [f64; 2],
    sums: [f64; 2],
    /// The sums of the products `xx`, `xy` and `yy`.
    products: [f64; 3],
}

impl Moments {
    /// How many numbers [`to_parts`](Self::to_parts) gives.
    pub const PARTS: usize = 8;

    /// The moments of `count` values with this mean and sample variance. One value needs no variance.
    pub fn of_summary(count: f64, mean: f64, variance: f64) -> Self {
        let squares = if count > 1.0 { variance * (count - 1.0) } else { 0.0 };
        if count > 0.0 {
            Self { count, origin: [mean, 1.0], sums: [0.0; 2], products: [squares, 0.0, 0.0] }
        } else {
            Self::default()
        }
    }

    /// The moments as plain numbers, for storing or sending.
    pub fn to_parts(&self) -> [f64; Self::PARTS] {
        let Self { count, origin: [x, y], sums: [sx, sy], products: [xx, xy, yy] } = *self;
        [count, x, y, sx, sy, xx, xy, yy]
    }

    /// The inverse of [`to_parts`](Self::to_parts).
    pub fn from_parts([count, x, y, sx, sy, xx, xy, yy]: [f64; Self::PARTS]) -> Self {
        Self { count, origin: [x, y], sums: [sx, sy], products: [xx, xy, yy] }
    }

    /// Adds each pair for which `counts` holds to the moments of its group.
    pub fn add_grouped(all: &mut [Self], groups: &[usize], x: &[f64], y: &[f64], counts: Option<&[bool]>) {
        for (row, ((&group, &x), &y)) in groups.iter().zip(x).zip(y).enumerate() {
            if counts.is_none_or(|counts| counts[row]) {
                all[group].add(x, y);
            }
        }
    }

    /// Adds one pair.
    #[inline]
    pub fn add(&mut self, x: f64, y: f64) {
        if self.count == 0.0 {
            self.origin = [x, y];
        }
        let (x, y) = (x - self.origin[0], y - self.origin[1]);
        self.count += 1.0;
        self.sums = [self.sums[0] + x, self.sums[1] + y];
        self.products = [self.products[0] + x * x, self.products[1] + x * y, self.products[2] + y * y];
    }

    /// The moments of both sets of pairs.
    #[must_use]
    pub fn merged(self, other: Self) -> Self {
        if self.count == 0.0 { other } else { self.combined(other, 1.0) }
    }

    /// The moments of the pairs that are not in `part`.
    #[must_use]
    pub fn without(self, part: Self) -> Self {
        let mut rest = self.combined(part, -1.0);
        if rest.count > 0.0 && rest.centred(0, 0, 0) <= ROUNDING * self.products[0] {
            rest.products[0] = rest.sums[0] * rest.sums[0] / rest.count;
        }
        rest
    }

    fn combined(self, other: Self, sign: f64) -> Self {
        if other.count == 0.0 {
            return self;
        }
        let gap = [0, 1].map(|axis| other.origin[axis] - self.origin[axis]);
        let moved = |product: usize, a: usize, b: usize| {
            other.products[product] + gap[a] * other.sums[b] + gap[b] * other.sums[a] + other.count * gap[a] * gap[b]
        };
        Self {
            count: self.count + sign * other.count,
            origin: self.origin,
            sums: [0, 1].map(|axis| self.sums[axis] + sign * (other.sums[axis] + other.count * gap[axis])),
            products: [(0, 0, 0), (1, 0, 1), (2, 1, 1)]
                .map(|(product, a, b)| self.products[product] + sign * moved(product, a, b)),
        }
    }

    /// How many pairs there are.
    pub fn count(&self) -> f64 {
        self.count
    }

    fn mean(&self, axis: usize) -> f64 {
        self.origin[axis] + self.sums[axis] / self.count
    }

    fn centred(&self, product: usize, a: usize, b: usize) -> f64 {
        self.products[product] - self.sums[a] * self.sums[b] / self.count
    }

    /// The sum of `x` over the sum of `y`: for a plain mean, that mean. NaN if there is none.
    pub fn value(&self) -> f64 {
        if self.mean(1) == 0.0 { f64::NAN } else { self.mean(0) / self.mean(1) }
    }

    /// This value less the other, without the rounding of either where both are plain means.
    pub fn minus(&self, other: &Self) -> f64 {
        match self.mean(1) == 1.0 && other.mean(1) == 1.0 {
            true => (self.origin[0] - other.origin[0]) + (self.sums[0] / self.count - other.sums[0] / other.count),
            false => self.value() - other.value(),
        }
    }

    /// The sample variance of one pair's pull on the value, by the delta method. For a plain mean it is that of `x`.
    fn variance(&self) -> f64 {
        let (ratio, [xx, xy, yy]) =
            (self.value(), [(0, 0, 0), (1, 0, 1), (2, 1, 1)].map(|(product, a, b)| self.centred(product, a, b)));
        let squares = if yy == 0.0 { xx } else { xx - 2.0 * ratio * xy + ratio * ratio * yy };
        if squares <= ROUNDING * xx.abs() { 0.0 } else { squares / (self.count - 1.0) / self.mean(1).powi(2) }
    }
}

/// How far one group's value is from another's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    difference: f64,
    standard_error: f64,
    freedom: f64,
    /// The difference over the root of the mean of the two variances.
    pub effect_size: f64,
}

impl Comparison {
    /// Welch's test (1947) of `test` against `control`.
    pub fn new(test: &Moments, control: &Moments) -> Result<Self, Skip> {
        if test.count < 2.0 || control.count < 2.0 {
            return Err(Skip::OneSided);
        }
        if test.mean(1) == 0.0 || control.mean(1) == 0.0 {
            return Err(Skip::ZeroDenominator);
        }
        let (difference, variances) = (test.minus(control), [test.variance(), control.variance()]);
        let (a, b) = (variances[0] / test.count, variances[1] / control.count);
        if !(difference + a + b).is_finite() {
            return Err(Skip::NotFinite);
        }
        if a + b == 0.0 {
            return Err(Skip::Flat);
        }
        let freedom =
            ((a / (a + b)).powi(2) / (test.count - 1.0) + (b / (a + b)).powi(2) / (control.count - 1.0)).recip();
        let effect_size = difference / variances[0].midpoint(variances[1]).sqrt();
        Ok(Self { difference, standard_error: (a + b).sqrt(), freedom, effect_size })
    }

    /// The two-sided p-value of no difference.
    pub fn p_value(&self) -> f64 {
        student::two_sided_p(self.difference / self.standard_error, self.freedom)
    }

    /// The confidence interval of the difference.
    pub fn interval(&self, level: f64) -> (f64, f64) {
        let margin = student::critical(level, self.freedom) * self.standard_error;
        (self.difference - margin, self.difference + margin)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn of(pairs: impl IntoIterator<Item = (f64, f64)>) -> Moments {
        let mut moments = Moments::default();
        pairs.into_iter().for_each(|(x, y)| moments.add(x, y));
        moments
    }

    #[test]
    fn welch_agrees_with_scipy_beside_any_mean() {
        for offset in [0.0, 1e15] {
            let [test, control] = [&[3.0, 5.0, 4.0, 9.0][..], &[1.0, 2.0, 2.0]]
                .map(|values| of(values.iter().map(|x| (x + offset, 1.0))));
            let found = Comparison::new(&test, &control).unwrap();
            let (lower, upper) = found.interval(0.95);
            for (found, expected) in
                [(found.p_value(), 0.0685181490335), (lower, -0.473611299494), (upper, 7.64027796616)]
            {
                assert!((found / expected - 1.0).abs() < 1e-9, "{found} is not {expected}");
            }
        }
    }

    #[test]
    fn merging_and_removing_equal_adding_one_by_one() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let pairs: Vec<(f64, f64)> =
                (0..20).map(|_| (rng.random_range(-5.0..50.0), rng.random_range(1.0..3.0))).collect();
            let (head, tail) = pairs.split_at(rng.random_range(0..17));
            let [all, head, tail] = [&pairs[..], head, tail].map(|pairs| of(pairs.iter().copied()));
            for (found, expected) in [(head.merged(tail), all), (all.without(head), tail)] {
                assert!(
                    (found.value() - expected.value()).abs() < 1e-10
                        && (found.variance() / expected.variance() - 1.0).abs() < 1e-9
                );
            }
        }
    }

    #[test]
    fn the_delta_method_rejects_at_its_stated_rate() {
        let mut rng = StdRng::seed_from_u64(2);
        let mut arm = |rows: usize| {
            of((0..rows).map(|_| {
                let clicks = f64::from(rng.random_range(1..8));
                (clicks * rng.random_range(0.5..1.5), clicks)
            }))
        };
        let rejected = (0..4000).filter(|_| Comparison::new(&arm(40), &arm(90)).unwrap().p_value() < 0.05).count();
        assert!((160..250).contains(&rejected), "{rejected} of 4000");
    }

    #[test]
    fn flat_and_short_groups_are_skipped() {
        let [flat, one] = [3, 1].map(|count| of(std::iter::repeat_n((0.1, 1.0), count)));
        assert_eq!(Comparison::new(&flat, &flat), Err(Skip::Flat));
        assert_eq!(Comparison::new(&flat, &one), Err(Skip::OneSided));
        assert_eq!(Comparison::new(&flat, &of([(1.0, 1.0), (1.0, -1.0)])), Err(Skip::ZeroDenominator));
    }
}
