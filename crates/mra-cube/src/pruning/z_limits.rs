//! A goal that reads only one z-score and counts, as a few numbers that a tight loop can compare with.
//!
//! The goal may round the score, take its magnitude or rank by it either way. So the numbers are found by bisection, as the
//! widest ranges that the goal rules out.

use super::bound::Form;
use super::pruner::{Pruner, RULED_OUT};
use crate::{Aggregate, Goal, Interval, Quantity};

const ANY_COUNT: Interval = Interval { low: 0.0, high: f64::INFINITY, is_nullable: false };

/// What a wanted region must have. Its methods take a count of values, and the sum of their deviations from the mean.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// It has at least so many rows.
    pub rows: f64,
    /// And so many values.
    count: f64,
    /// Its score is not between these. They are signed squares, which spares a root for each region.
    low: f64,
    high: f64,
    /// The floor that they were found for.
    floor: f64,
}

impl Limits {
    #[inline(always)]
    pub fn may_want(&self, [count, sum]: [f64; 2]) -> bool {
        let square = sum * sum.abs();
        (count >= self.count) & ((square >= self.high * count) | (square <= self.low * count))
    }

    /// The same for a region's subregions, given also the sums of the squares of its positive and its negative deviations.
    pub fn may_want_inside(&self, [count, _, above, below]: [f64; 4]) -> bool {
        count >= self.count && (above >= self.high || -below <= self.low)
    }

    /// How far a region is beyond the nearer limit.
    pub fn merit(&self, [count, sum]: [f64; 2]) -> f64 {
        let square = sum * sum.abs() / count;
        (square - self.high).max(self.low - square)
    }
}

pub(crate) struct ZGoal(Goal);

impl ZGoal {
    /// `None` if `goal`, whose [linear bounds](super::linear) have been made, reads anything else.
    pub fn new(goal: &Goal) -> Option<Self> {
        let (mut left, mut squares) = (goal.bound.quantities(), Vec::new());
        left.extend(goal.ranking.iter().map(|ranking| &ranking.quantity));
        while let Some(quantity) = left.pop() {
            match quantity {
                Quantity::Aggregate(aggregate) if aggregate.is_count() => {}
                Quantity::Derived(inputs, derive) if matches!(derive.form, Form::ZScore { .. }) => {
                    squares.push(sum_of_squares(inputs).filter(|_| derive.own.is_some())?)
                }
                Quantity::Derived(inputs, _) => left.extend(inputs),
                Quantity::Aggregate(_) => return None,
            }
        }
        squares.dedup();
        (squares.len() == 1).then(|| Self(goal.clone()))
    }

    fn floor(&self) -> f64 {
        self.0.ranking.as_ref().map_or(f64::NEG_INFINITY, |ranking| ranking.floor.get())
    }

    pub fn is_ranked(&self) -> bool {
        self.0.ranking.is_some()
    }

    /// Whether a region whose score is 0, or NULL if `has_nulls`, is ruled out now or by some higher floor.
    pub fn has_limits(&self, has_nulls: bool) -> bool {
        self.ceiling(Interval::new(0.0, 0.0).or_null(has_nulls), ANY_COUNT) != f64::INFINITY
    }

    /// The limits for scores that may be wrong by up to `tolerance`.
    pub fn limits(&self, pruner: &Pruner, has_nulls: bool, tolerance: f64) -> Limits {
        let (floor, rules_out) = (self.floor(), |score, count| !pruner.clears(self.ceiling(score, count)));
        let scores = |low, high| rules_out(Interval::new(low, high).or_null(has_nulls), ANY_COUNT);
        let [low, high] = match scores(0.0, 0.0) {
            true => [tolerance - greatest(|size| scores(-size, 0.0)), greatest(|size| scores(0.0, size)) - tolerance],
            false => [f64::INFINITY, f64::NEG_INFINITY],
        };
        let rows = greatest(|most| rules_out(Interval::UNKNOWN, Interval::new(0.0, most)));
        let count = if has_nulls { 1.0 } else { rows.max(1.0) };
        Limits { rows, count, low: low * low.abs(), high: high * high.abs(), floor }
    }

    /// Whether `limits` could now be wider.
    pub fn has_outdated(&self, limits: &Limits) -> bool {
        self.floor() > limits.floor
    }

    /// As [`Pruner::ceiling`], for a score and counts in these ranges.
    fn ceiling(&self, score: Interval, count: Interval) -> f64 {
        let mut range = |quantity: &Quantity| range(quantity, score, count);
        if !self.0.bound.admits(&mut range) {
            return RULED_OUT;
        }
        self.0.ranking.as_ref().map_or(f64::INFINITY, |ranking| ranking.ceiling(range(&ranking.quantity)))
    }
}

fn sum_of_squares(inputs: &[Quantity]) -> Option<Aggregate> {
    if let Some(Quantity::Aggregate(squares)) = inputs.first() { Some(*squares) } else { None }
}

fn range(quantity: &Quantity, score: Interval, count: Interval) -> Interval {
    match quantity {
        Quantity::Aggregate(_) => count,
        Quantity::Derived(_, derive) if matches!(derive.form, Form::ZScore { .. }) => score,
        Quantity::Derived(inputs, derive) => {
            (derive.function)(&Vec::from_iter(inputs.iter().map(|input| range(input, score, count))))
        }
    }
}

/// The greatest number that `holds` of, to six digits, or 0. It must hold of all below one that it holds of.
fn greatest(holds: impl Fn(f64) -> bool) -> f64 {
    // Positive floats are in the order of their bits.
    let (mut low, mut high) = (0, f64::MAX.to_bits());
    while high - low > 1 << 32 {
        let middle = u64::midpoint(low, high);
        (low, high) = if holds(f64::from_bits(middle)) { (middle, high) } else { (low, middle) };
    }
    f64::from_bits(low)
}
