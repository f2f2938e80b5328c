//! Tests that rule out a region together with all its subregions.

use std::fmt;
use std::sync::Arc;

use crate::Aggregate;

/// The values from `low` to `high`. NaN at an end means that nothing is known about that end.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Interval {
    /// No value is less.
    pub low: f64,
    /// No value is greater.
    pub high: f64,
    /// Whether NULL is a possible value too.
    pub is_nullable: bool,
}

impl Interval {
    /// The interval between two ends.
    #[inline]
    pub fn new(low: f64, high: f64) -> Self {
        Self { low, high, is_nullable: false }
    }

    /// Also NULL, if `is_nullable`.
    #[inline]
    pub fn or_null(self, is_nullable: bool) -> Self {
        Self { is_nullable: self.is_nullable || is_nullable, ..self }
    }

    /// The absolute values.
    #[inline]
    pub fn abs(self) -> Self {
        match (self.low.is_nan(), self.high.is_nan()) {
            (false, false) => Self { low: 0.0, high: self.high.max(-self.low), ..self },
            // The value may be NaN, which later arithmetic can move to either end.
            (true, true) => self,
            _ => Self { low: 0.0, high: f64::NAN, ..self },
        }
    }

    /// The values times `factor`.
    #[inline]
    pub fn scaled(self, factor: f64) -> Self {
        let (a, b) = (self.low * factor, self.high * factor);
        if factor < 0.0 { Self { low: b, high: a, ..self } } else { Self { low: a, high: b, ..self } }
    }

    /// The sums of a value from each interval.
    #[inline]
    pub fn plus(self, other: Self) -> Self {
        Self::new(self.low + other.low, self.high + other.high).or_null(self.is_nullable || other.is_nullable)
    }

    /// Moves both ends out by `share` of the larger magnitude, to allow for rounding.
    #[inline]
    pub fn widened(self, share: f64) -> Self {
        let slack = if share > 0.0 { self.low.abs().max(self.high.abs()) * share } else { 0.0 };
        Self { low: self.low - slack, high: self.high + slack, ..self }
    }
}

pub(crate) type Derive = dyn Fn(&[Interval]) -> Interval + Send + Sync;

/// A number that each region has, and whose range over all subregions follows from the region's aggregates.
#[derive(Clone)]
pub enum Quantity {
    /// An aggregate, which must be among the [`Spec::bounded`](crate::Spec::bounded).
    Aggregate(Aggregate),
    /// A function from the ranges of other quantities to a range.
    Derived(Vec<Quantity>, Arc<Derive>),
}

impl fmt::Debug for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Aggregate(aggregate) => aggregate.fmt(f),
            Self::Derived(inputs, _) => f.debug_tuple("Derived").field(inputs).finish(),
        }
    }
}

/// A comparison with a constant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Threshold {
    /// `>=`
    AtLeast(f64),
    /// `>`
    Above(f64),
    /// `<=`
    AtMost(f64),
    /// `<`
    Below(f64),
}

impl Threshold {
    /// Phrased as a refusal, so that NaN on either side rules nothing out.
    #[inline]
    pub(crate) fn rules_out(self, reach: Interval) -> bool {
        match self {
            Self::AtLeast(limit) => reach.high < limit,
            Self::Above(limit) => reach.high <= limit,
            Self::AtMost(limit) => reach.low > limit,
            Self::Below(limit) => reach.low >= limit,
        }
    }
}

/// A condition that a wanted region must meet. The search skips a region once neither it nor any
/// subregion can; it may still give regions that fail, so the caller applies the exact predicate.
#[derive(Clone, Debug)]
pub enum Bound {
    /// The quantity must pass the threshold.
    Compare(Quantity, Threshold),
    /// Every one must hold. With none, nothing is pruned.
    All(Vec<Bound>),
    /// At least one must hold.
    Any(Vec<Bound>),
}
