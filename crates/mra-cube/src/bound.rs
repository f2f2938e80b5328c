//! Tests that rule out a region together with all its subregions.

use std::fmt;
use std::sync::Arc;

use crate::Aggregate;
use crate::lanes::{LaneMap, Reader};

/// The values from `low` to `high`. NaN at an end means that nothing is known about that end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    /// No value is less.
    pub low: f64,
    /// No value is greater.
    pub high: f64,
}

impl Interval {
    /// The interval between two ends.
    #[inline]
    pub fn new(low: f64, high: f64) -> Self {
        Self { low, high }
    }

    /// The values times `factor`.
    #[inline]
    pub fn scaled(self, factor: f64) -> Self {
        let (a, b) = (self.low * factor, self.high * factor);
        if factor < 0.0 { Self::new(b, a) } else { Self::new(a, b) }
    }

    /// The sums of a value from each interval.
    #[inline]
    pub fn plus(self, other: Self) -> Self {
        Self::new(self.low + other.low, self.high + other.high)
    }

    /// Moves both ends out by `share` of the larger magnitude, to allow for rounding.
    #[inline]
    pub fn widened(self, share: f64) -> Self {
        let slack = if share > 0.0 { self.low.abs().max(self.high.abs()) * share } else { 0.0 };
        Self::new(self.low - slack, self.high + slack)
    }
}

type Derive = dyn Fn(&[Interval]) -> Interval + Send + Sync;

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
    fn rules_out(self, reach: Interval) -> bool {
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

/// A [`Quantity`] that knows where its lanes are.
enum Gauge {
    Aggregate(Reader),
    Derived(Vec<Gauge>, Arc<Derive>),
}

impl Gauge {
    fn new(quantity: &Quantity, map: &LaneMap, places: &mut Vec<usize>) -> Self {
        match quantity {
            Quantity::Aggregate(aggregate) => {
                let reader = Reader::new(*aggregate, map);
                places.extend(reader.places());
                Self::Aggregate(reader)
            }
            Quantity::Derived(inputs, derive) => {
                Self::Derived(inputs.iter().map(|input| Self::new(input, map, places)).collect(), Arc::clone(derive))
            }
        }
    }

    /// `stack` holds the inputs of derived quantities, and is left as it was found.
    #[inline]
    fn reach(&self, state: &[u64], stack: &mut Vec<Interval>) -> Interval {
        match self {
            Self::Aggregate(reader) => reader.reach(state),
            Self::Derived(inputs, derive) => {
                let base = stack.len();
                for input in inputs {
                    let reach = input.reach(state, stack);
                    stack.push(reach);
                }
                let reach = derive(&stack[base..]);
                stack.truncate(base);
                reach
            }
        }
    }
}

enum Test {
    Compare(Gauge, Threshold),
    All(Vec<Test>),
    Any(Vec<Test>),
}

impl Test {
    fn new(bound: &Bound, map: &LaneMap, places: &mut Vec<usize>) -> Self {
        let mut each = |bounds: &[Bound]| bounds.iter().map(|bound| Self::new(bound, map, places)).collect();
        match bound {
            Bound::All(bounds) | Bound::Any(bounds) if bounds.len() == 1 => Self::new(&bounds[0], map, places),
            Bound::All(bounds) => Self::All(each(bounds)),
            Bound::Any(bounds) => Self::Any(each(bounds)),
            Bound::Compare(quantity, threshold) => Self::Compare(Gauge::new(quantity, map, places), *threshold),
        }
    }

    fn admits(&self, state: &[u64], stack: &mut Vec<Interval>) -> bool {
        match self {
            Self::Compare(gauge, threshold) => !threshold.rules_out(gauge.reach(state, stack)),
            Self::All(tests) => tests.iter().all(|test| test.admits(state, stack)),
            Self::Any(tests) => tests.iter().any(|test| test.admits(state, stack)),
        }
    }
}

/// A [`Bound`], ready to judge states.
pub(crate) struct Pruner {
    test: Test,
    /// The places of a state that it reads, and the row count's.
    pub places: Vec<usize>,
}

impl Pruner {
    pub fn new(bound: &Bound, map: &LaneMap) -> Self {
        let mut places = vec![0];
        let test = Test::new(bound, map, &mut places);
        places.sort_unstable();
        places.dedup();
        Self { test, places }
    }

    /// Whether the region with this state, or one inside it, may be wanted.
    #[inline]
    pub fn admits(&self, state: &[u64], stack: &mut Vec<Interval>) -> bool {
        self.test.admits(state, stack)
    }
}
