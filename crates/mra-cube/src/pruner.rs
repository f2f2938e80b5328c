//! Judges a region's state against a [`Goal`].

use std::sync::Arc;

use crate::bound::Derive;
use crate::lanes::{LaneMap, Reader};
use crate::{Aggregate, Bound, Goal, Interval, Quantity, Ranking, Threshold};

/// What a gauge needs besides a region's state.
#[derive(Default)]
pub(crate) struct Scratch {
    /// The inputs of derived quantities.
    stack: Vec<Interval>,
    /// The region's count of distinct values for each input, once that has been taken. Until then, its count stands in.
    pub distinct: Vec<(usize, f64)>,
}

/// A [`Quantity`] that knows where its lanes are.
enum Gauge {
    Aggregate(Reader),
    Distinct(usize, Reader),
    Derived(Vec<Gauge>, Arc<Derive>),
}

impl Gauge {
    #[inline]
    fn reach(&self, state: &[u64], scratch: &mut Scratch) -> Interval {
        match self {
            Self::Aggregate(reader) => reader.reach(state),
            Self::Distinct(input, count) => {
                let (reach, taken) = (count.reach(state), scratch.distinct.iter().find(|(own, _)| own == input));
                Interval::new(reach.low, taken.map_or(reach.high, |&(_, distinct)| distinct))
            }
            Self::Derived(inputs, derive) => {
                let base = scratch.stack.len();
                for input in inputs {
                    let reach = input.reach(state, scratch);
                    scratch.stack.push(reach);
                }
                let reach = derive(&scratch.stack[base..]);
                scratch.stack.truncate(base);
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
    fn admits(&self, state: &[u64], scratch: &mut Scratch) -> bool {
        match self {
            Self::Compare(gauge, threshold) => !threshold.rules_out(gauge.reach(state, scratch)),
            Self::All(tests) => tests.iter().all(|test| test.admits(state, scratch)),
            Self::Any(tests) => tests.iter().any(|test| test.admits(state, scratch)),
        }
    }
}

struct Builder<'a> {
    map: &'a LaneMap,
    /// The inputs that every wanted region has a valid row of.
    present: Vec<usize>,
    places: Vec<usize>,
    distinct: Vec<usize>,
}

impl Builder<'_> {
    fn gauge(&mut self, quantity: &Quantity) -> Gauge {
        let aggregate = match quantity {
            Quantity::Aggregate(aggregate) => *aggregate,
            Quantity::Derived(inputs, derive) => {
                return Gauge::Derived(inputs.iter().map(|input| self.gauge(input)).collect(), Arc::clone(derive));
            }
        };
        let reader = Reader::new(aggregate, self.map)
            .present(aggregate.input().is_some_and(|input| self.present.contains(&input)));
        self.places.extend(reader.places());
        match aggregate {
            Aggregate::Distinct(input) => {
                self.distinct.push(input);
                Gauge::Distinct(input, reader)
            }
            _ => Gauge::Aggregate(reader),
        }
    }

    fn test(&mut self, bound: &Bound) -> Test {
        match bound {
            Bound::All(bounds) | Bound::Any(bounds) if bounds.len() == 1 => self.test(&bounds[0]),
            Bound::All(bounds) => Test::All(bounds.iter().map(|bound| self.test(bound)).collect()),
            Bound::Any(bounds) => Test::Any(bounds.iter().map(|bound| self.test(bound)).collect()),
            Bound::Compare(quantity, threshold) => Test::Compare(self.gauge(quantity), *threshold),
        }
    }
}

/// The inputs without a valid row of which `bound` cannot hold, even where NULL counts as 0.
fn present(bound: &Bound) -> Vec<usize> {
    match bound {
        Bound::All(bounds) => bounds.iter().flat_map(present).collect(),
        Bound::Compare(Quantity::Aggregate(aggregate), threshold) if threshold.rules_out(Interval::new(0.0, 0.0)) => {
            aggregate.input().into_iter().collect()
        }
        _ => Vec::new(),
    }
}

/// The ceiling of a region that fails the bound, which no floor lets through.
pub(crate) const RULED_OUT: f64 = f64::NAN;

pub(crate) struct Pruner {
    test: Test,
    ranking: Option<(Gauge, Ranking)>,
    /// The places of a state that it reads, and the row count's.
    pub places: Vec<usize>,
    /// The inputs whose counts of distinct values it reads.
    pub distinct: Vec<usize>,
}

impl Pruner {
    pub fn new(goal: &Goal, map: &LaneMap) -> Self {
        let mut builder = Builder { map, present: Vec::new(), places: vec![0], distinct: Vec::new() };
        let test = builder.test(&goal.bound);
        builder.present = present(&goal.bound);
        let ranking = goal.ranking.as_ref().map(|ranking| (builder.gauge(&ranking.quantity), ranking.clone()));
        let [places, distinct] = [builder.places, builder.distinct].map(|mut all| {
            all.sort_unstable();
            all.dedup();
            all
        });
        Self { test, ranking, places, distinct }
    }

    /// The best score that a wanted region inside the one with this state can have, or [`RULED_OUT`].
    #[inline]
    pub fn ceiling(&self, state: &[u64], scratch: &mut Scratch) -> f64 {
        if !self.test.admits(state, scratch) {
            return RULED_OUT;
        }
        match self.ranking.as_ref().map(|(gauge, ranking)| (gauge.reach(state, scratch), ranking.nulls_first)) {
            Some((reach, nulls_first)) if !(reach.high.is_nan() || nulls_first && reach.is_nullable) => reach.high,
            _ => f64::INFINITY,
        }
    }

    /// Whether a region with this ceiling, or one inside it, may still be wanted.
    #[inline]
    pub fn clears(&self, ceiling: f64) -> bool {
        match self.ranking.as_ref().map(|(_, ranking)| (ranking.floor.get(), ranking.keeps_ties)) {
            Some((floor, false)) if floor > f64::NEG_INFINITY => ceiling > floor,
            Some((floor, _)) => ceiling >= floor,
            None => !ceiling.is_nan(),
        }
    }
}
