//! Tests of whether a mean or a ratio differs between two groups of rows.
//!
//! Every method scores a hypothesis `test = factor * control + shift`. The p-value is that of no difference, and an
//! interval holds the hypotheses that are not rejected, so the two always agree.

mod arms;
mod exact;
mod looks;
mod null;
mod overlap;
pub mod quantile;
mod reference;
mod sides;
mod strata;
#[cfg(test)]
mod tests;

pub use arms::{holm, residuals, split_test};
pub use exact::binomial_test;
pub use looks::Looks;
use null::{Null, Pooled};
pub use overlap::Overlap;
pub use reference::Versus;
use sides::{Side, Sides};
pub use sides::{difference, value};
pub use strata::{has_both_sides, values_within};

use crate::Skip;
use crate::moments::Joint;

/// Welch's test holds while skew changes the logarithm of each tail's probability by no more than this, to first order.
const SKEW_TOLERANCE: f64 = 0.5;
/// Welch's test holds for 0s and 1s once the smaller side expects this many of each.
const FEWEST_EVENTS: f64 = 30.0;
/// A side with fewer rows does not show its variance well enough to be set against a much larger side.
const FEWEST_ROWS: f64 = 15.0;

/// A way to test a difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// Welch's (1947) test.
    Welch,
    /// Fisher's exact test, of successes out of trials.
    Binomial,
    /// The first three moments of the permutation distribution.
    Permutation,
    /// The larger of the pooled variance and the sides' separate ones, where the skew is unknown.
    Pooled,
}

impl Method {
    /// The text of a `method` column.
    pub fn name(self) -> &'static str {
        match self {
            Self::Welch => "welch",
            Self::Binomial => "binomial",
            Self::Permutation => "permutation",
            Self::Pooled => "pooled",
        }
    }
}

/// How far one group's value is from another's.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    /// The method that was used.
    pub method: Method,
    sides: Sides,
    /// `None` for Welch's test.
    null: Option<Null>,
    /// Each side's successes and trials, for Fisher's test.
    counts: Option<[[f64; 2]; 2]>,
    /// Of the two sides' values, where they share units.
    covariance: f64,
    looks: Looks,
}

impl Comparison {
    /// Welch's test, whatever the data.
    pub fn welch<J: Joint>(test: &J, control: &J) -> Result<Self, Skip> {
        Sides::new(test, control).map(Self::of_sides)
    }

    fn of_sides(sides: Sides) -> Self {
        Self { method: Method::Welch, sides, null: None, counts: None, covariance: 0.0, looks: Looks::default() }
    }

    /// The same, with p-values and intervals that hold over these `looks`.
    pub fn over(self, looks: Looks) -> Self {
        Self { looks, ..self }
    }

    /// Fisher's test of each side's `[successes, trials]`.
    pub fn binomial(test: [f64; 2], control: [f64; 2]) -> Result<Self, Skip> {
        let (Some(test), Some(control)) = (whole_counts(test), whole_counts(control)) else {
            return Err(Skip::NotCounts);
        };
        let rate = (test[0] + control[0]) / (test[1] + control[1]);
        let side = |[successes, trials]: [f64; 2]| {
            let share = successes / trials;
            Side {
                count: trials,
                size: 1.0,
                offset: share - rate,
                variance: share * (1.0 - share),
                central: [f64::NAN; 3],
                freedom: trials,
                sizes: [1.0; 3],
            }
        };
        let (each, base) = ([side(test), side(control)], control[0] / control[1]);
        let sides = Sides {
            each,
            control: base,
            difference: test[0] / test[1] - base,
            shared_variance: 0.0,
            weights: [[0.0; 4]; 2],
        };
        match rate {
            _ if test[1] == 0.0 || control[1] == 0.0 => Err(Skip::OneSided),
            0.0 | 1.0 => Err(Skip::Flat),
            _ => Ok(Self {
                method: Method::Binomial,
                null: Some(Null::binary(rate)),
                counts: Some([test, control]),
                ..Self::of_sides(sides)
            }),
        }
    }

    /// Welch's test where that keeps its level, and else a test that does.
    pub fn auto<J: Joint>(test: &J, control: &J) -> Result<Self, Skip> {
        let (welch, counts) = (Self::welch(test, control), zeros_and_ones(test).zip(zeros_and_ones(control)));
        match (welch, counts) {
            (Ok(welch), Some((test, control))) if welch.bears_events(test[0] + control[0], test[1] + control[1]) => {
                Ok(welch)
            }
            (Ok(_) | Err(Skip::Flat), Some((test, control))) => Self::binomial(test, control),
            (welch, _) => welch.map(Self::or_safer),
        }
    }

    /// This Welch test if it holds, and else one on the pooled rows.
    fn or_safer(mut self) -> Self {
        let before = self.sides.each.map(|side| side.variance);
        self.sides.each = self.sides.each.map(Side::with_leverage);
        if self.covariance != 0.0 {
            self.covariance *=
                (self.sides.each[0].variance / before[0] * self.sides.each[1].variance / before[1]).sqrt().max(1.0);
        }
        let [test, control] = self.sides.each;
        let (fewest, most) = (test.count.min(control.count), test.count.max(control.count));
        let (skewness, null) = (Pooled::new(&self.sides.each, false).skewness(), Null::permutation(&self.sides.each));
        let (method, holds) = match skewness.is_nan() {
            true => (
                Method::Pooled,
                most <= 1.2 * fewest
                    || null.cumulants(&self.sides, 1.0, self.sides.difference).0 <= 1.1 * self.variance(1.0),
            ),
            false => (Method::Permutation, self.bears(skewness)),
        };
        let safer = Self { method, null: Some(null), ..self };
        let holds = holds && (fewest >= FEWEST_ROWS || most <= 1.5 * fewest);
        if holds || (method == Method::Pooled && self.p_value() >= safer.p_value()) { self } else { safer }
    }

    /// Whether this Welch test holds for rows of this skewness. Between sides of one size, their skews cancel.
    fn bears(&self, skewness: f64) -> bool {
        let [a, b] = self.sides.each.map(|side| side.count);
        let distance = (self.sides.difference.abs() / self.variance(1.0).sqrt()).clamp(2.0, 4.0);
        (skewness * (a - b)).abs() / (a * b * (a + b)).sqrt() * distance.powi(3) / 3.0 <= SKEW_TOLERANCE
    }

    /// Whether it holds for `all` rows that are 0s and 1s, with so many `ones`.
    fn bears_events(&self, ones: f64, all: f64) -> bool {
        let events = ones.min(all - ones) * self.sides.each[0].count.min(self.sides.each[1].count) / all;
        events >= FEWEST_EVENTS && self.bears((all - 2.0 * ones) / (ones * (all - ones)).sqrt())
    }

    /// The control side's value, adjusted for any covariate.
    pub fn control(&self) -> f64 {
        self.sides.control
    }

    /// The test side's value less the control side's, adjusted for any covariate.
    pub fn difference(&self) -> f64 {
        self.sides.difference
    }

    /// The difference over the root of the mean of the two variances.
    pub fn effect_size(&self) -> f64 {
        let size = self.sides.difference / self.sides.each[0].variance.midpoint(self.sides.each[1].variance).sqrt();
        if size.is_finite() { size } else { f64::NAN }
    }

    /// The variance of `test - factor * control`, from what each side showed.
    fn variance(&self, factor: f64) -> f64 {
        let [test, control] = self.sides.each.map(|side| side.variance / side.count);
        test + factor * factor * control
    }

    fn freedom(&self) -> f64 {
        let share = |side: &Side| (side.variance / side.count / self.variance(1.0)).powi(2) / side.freedom;
        self.null.map_or_else(|| self.sides.each.iter().map(share).sum::<f64>().recip(), |null| null.freedom)
    }

    /// How far the data is from `test = factor * control + shift`, as a value of Student's t. `noise` is the variance of `shift`.
    fn score(&self, factor: f64, shift: f64, noise: f64) -> f64 {
        let Sides { each, control, difference, shared_variance, .. } = self.sides;
        let excess = difference + (1.0 - factor) * control - shift;
        let (variance, third) =
            self.null.map_or((self.variance(factor), 0.0), |null| null.cumulants(&self.sides, factor, excess));
        // The covariance fits the sides' own variances exactly, and those under a hypothesis only roughly.
        let least = variance * if self.null.is_some() { 0.01 } else { 1e-12 };
        let variance =
            (variance - 2.0 * factor * self.covariance).max(least) + (1.0 - factor).powi(2) * shared_variance + noise;
        let half_step = (1.0 / each[0].count).midpoint(factor.abs() / each[1].count);
        self.null.map_or(excess.abs() / variance.sqrt(), |null| null.score(excess, variance, third, half_step))
    }

    /// The two-sided p-value of no difference.
    pub fn p_value(&self) -> f64 {
        match self.counts.filter(|_| !self.looks.are_many()) {
            Some([test, control]) => exact::fisher(test, control),
            None => self.looks.p_value(self.score(1.0, 0.0, 0.0), self.freedom()),
        }
    }

    /// The confidence interval of the difference.
    pub fn interval(&self, level: f64) -> (f64, f64) {
        let (difference, margin) =
            (self.sides.difference, self.looks.critical(level, self.freedom()) * self.variance(1.0).sqrt());
        match self.null.is_none() && self.covariance == 0.0 {
            _ if margin.is_infinite() => (f64::NAN, f64::NAN),
            true => (difference - margin, difference + margin),
            false => {
                self.accepted(level, difference, margin.max(difference.abs()), &|shift| self.score(1.0, shift, 0.0))
            }
        }
    }

    /// The confidence interval of the difference over the control side's magnitude, after Fieller (1954). An end is NaN
    /// if there is none, as when the control side may be 0.
    pub fn lift_interval(&self, level: f64) -> (f64, f64) {
        let Sides { control, difference, .. } = self.sides;
        if control == 0.0 {
            return (f64::NAN, f64::NAN);
        }
        let step = self.variance(1.0).sqrt().max(difference.abs()) / control.abs();
        self.accepted(level, difference / control.abs(), step, &|lift| {
            self.score(1.0 + lift * control.signum(), 0.0, 0.0)
        })
    }

    /// The values around `estimate` whose `score` is not rejected. 0 is among them exactly when the p-value says so.
    fn accepted(&self, level: f64, estimate: f64, step: f64, score: &dyn Fn(f64) -> f64) -> (f64, f64) {
        let (critical, excludes_zero) = (self.looks.critical(level, self.freedom()), self.p_value() < 1.0 - level);
        let end = |direction: f64| {
            let faces_zero = estimate * direction < 0.0;
            let mut inside = if faces_zero && !excludes_zero { 0.0 } else { estimate };
            let mut farther = (0..40).map(|doublings| inside + direction * step * f64::powi(2.0, doublings - 2));
            let mut outside =
                if faces_zero && excludes_zero { 0.0 } else { farther.find(|&value| score(value) > critical)? };
            for _ in 0..32 {
                let middle = inside.midpoint(outside);
                (inside, outside) = if score(middle) > critical { (inside, middle) } else { (middle, outside) };
            }
            Some(inside.midpoint(outside))
        };
        (end(-1.0).unwrap_or(f64::NAN), end(1.0).unwrap_or(f64::NAN))
    }

    /// The two-sided p-value of this difference being the same as `other`'s, with which it has this `covariance`.
    pub fn interaction_p_value(&self, other: &Self, covariance: f64) -> f64 {
        // The one with the smaller side is the one whose variance must be taken under the hypothesis.
        let fewest = |comparison: &Self| comparison.sides.each[0].count.min(comparison.sides.each[1].count);
        let (small, large) = if fewest(self) <= fewest(other) { (self, other) } else { (other, self) };
        let shift = large.sides.difference;
        let variance = |of: &Self| {
            of.null.map_or(0.0, |null| null.cumulants(&of.sides, 1.0, of.sides.difference).0).max(of.variance(1.0))
        };
        let noise = (variance(large) - 2.0 * covariance).max(-0.9 * small.variance(1.0).min(variance(small)));
        self.looks.p_value(small.score(1.0, shift, noise), small.freedom())
    }
}

/// Successes and trials as whole numbers, if they are such but for rounding.
fn whole_counts(counts: [f64; 2]) -> Option<[f64; 2]> {
    let whole = counts.map(f64::round);
    let is_near = |at: usize| (counts[at] - whole[at]).abs() <= 1e-6 + 1e-12 * whole[1];
    (is_near(0) && is_near(1) && (0.0..=whole[1]).contains(&whole[0])).then_some(whole)
}

/// The sum of the numerators and of the denominators.
pub fn totals(rows: &impl Joint) -> [f64; 2] {
    match rows.count() {
        0.0 => [0.0; 2],
        count => [count * rows.mean(0), if rows.variables() == 1 { count } else { count * rows.mean(1) }],
    }
}

/// The successes and trials of rows that have the moments of 0s and 1s, each over 1.
fn zeros_and_ones(rows: &impl Joint) -> Option<[f64; 2]> {
    let is_plain =
        rows.variables() == 1 || (rows.variables() == 2 && rows.mean(1) == 1.0 && rows.central(&[0.0, 1.0], 2) == 0.0);
    let (rate, is_near) = (rows.mean(0), |found: f64, wanted: f64| found.is_nan() || (found - wanted).abs() <= 1e-9);
    let variance = rate * (1.0 - rate);
    let fits =
        is_near(rows.central(&[1.0], 2), variance) && is_near(rows.central(&[1.0], 3), variance * (1.0 - 2.0 * rate));
    whole_counts(totals(rows)).filter(|_| is_plain && fits)
}
