//! Judges a region's state against a [`Goal`].

use std::convert::Infallible;

use super::bound::Form;
use crate::state::lanes::{LaneMap, Reader};
use crate::{Aggregate, Bound, Goal, Interval, Quantity, Ranking};

/// What a quantity needs besides a region's state.
#[derive(Default)]
pub(crate) struct Scratch {
    /// The inputs of derived quantities.
    stack: Vec<Interval>,
    /// The region's distinct count for each input, once computed. Until then, the plain count serves as an upper bound.
    pub distinct: Vec<(usize, f64)>,
    /// The states of the region's cells, once computed. Until then, the region's own state bounds each of them.
    pub cells: Vec<u64>,
    /// Set while a range need cover only the region itself.
    is_own: bool,
}

impl Quantity<Reader> {
    #[inline]
    fn range(&self, state: &[u64], scratch: &mut Scratch) -> Interval {
        match self {
            Self::Aggregate(reader) if scratch.distinct.is_empty() => reader.range(state),
            Self::Aggregate(reader) => {
                let counted =
                    scratch.distinct.iter().find(|(input, _)| reader.aggregate == Aggregate::Distinct(*input));
                let range = reader.range(state);
                counted.map_or(range, |&(_, distinct)| Interval::new(range.low, distinct))
            }
            Self::Derived(inputs, derive) if !scratch.cells.is_empty() && derive.form == Form::OfOneCell => {
                let cells = std::mem::take(&mut scratch.cells);
                let each = cells.chunks_exact(state.len()).map(|cell| inputs[0].range(cell, scratch));
                let range = each.reduce(Interval::hull).unwrap_or(Interval::UNKNOWN);
                scratch.cells = cells;
                range
            }
            Self::Derived(inputs, derive) => {
                let base = scratch.stack.len();
                for input in inputs {
                    let range = input.range(state, scratch);
                    scratch.stack.push(range);
                }
                let function = derive.own.as_ref().filter(|_| scratch.is_own).unwrap_or(&derive.function);
                let range = function(&scratch.stack[base..]);
                scratch.stack.truncate(base);
                range
            }
        }
    }
}

/// The inputs that must have a valid row for `bound` to hold, even where NULL counts as 0.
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
    bound: Bound<Quantity<Reader>>,
    ranking: Option<(Quantity<Reader>, Ranking)>,
    /// The places of a state that the pruner reads, including the row count's.
    pub places: Vec<usize>,
    /// The inputs whose distinct counts the pruner reads.
    pub distinct: Vec<usize>,
    /// Whether it reads a region's cells.
    pub reads_cells: bool,
    /// Whether [`may_want`](Self::may_want) says more than the ceiling does.
    pub has_own_ranges: bool,
}

impl Pruner {
    pub fn new(goal: &Goal, map: &LaneMap) -> Self {
        let (mut places, mut distinct) = (vec![0], Vec::new());
        let mut with_readers = |quantity: &Quantity, present: &[usize]| {
            let mut reader = |&aggregate: &Aggregate| {
                let reader = Reader::new(aggregate, map)
                    .present(aggregate.input().is_some_and(|input| present.contains(&input)));
                places.extend(reader.places());
                distinct.extend(aggregate.input().filter(|&input| aggregate == Aggregate::Distinct(input)));
                Ok::<_, Infallible>(reader)
            };
            quantity.try_map(&mut reader, &mut |derive| Ok(derive.clone()))
        };
        let Ok(bound) = goal.bound.try_map(&mut |quantity, threshold| {
            with_readers(quantity, &[]).map(|read| Bound::Compare(read, *threshold))
        });
        let ranking = goal.ranking.as_ref().map(|ranking| {
            // A region can have a valid row where one of its cells has none.
            let present = if ranking.quantity.reads_cells() { Vec::new() } else { present(&goal.bound) };
            let Ok(score) = with_readers(&ranking.quantity, &present);
            (score, ranking.clone())
        });
        let [places, distinct] = [places, distinct].map(|mut all| {
            all.sort_unstable();
            all.dedup();
            all
        });
        let scores = ranking.iter().map(|(score, _)| score);
        let mut all = bound.quantities().into_iter().chain(scores);
        let (reads_cells, has_own_ranges) = (all.clone().any(Quantity::reads_cells), all.any(Quantity::has_own_range));
        Self { bound, ranking, places, distinct, reads_cells, has_own_ranges }
    }

    /// Whether a region's rows can give a lower ceiling than its state does.
    pub fn reads_rows(&self) -> bool {
        self.reads_cells || !self.distinct.is_empty()
    }

    /// The best score that a wanted region inside the one with this state can have, or [`RULED_OUT`].
    #[inline]
    pub fn ceiling(&self, state: &[u64], scratch: &mut Scratch) -> f64 {
        if !self.bound.admits(&mut |quantity| quantity.range(state, scratch)) {
            return RULED_OUT;
        }
        self.ranking.as_ref().map_or(f64::INFINITY, |(score, ranking)| ranking.ceiling(score.range(state, scratch)))
    }

    /// Whether the region with this state may itself be wanted, whatever those inside it are.
    pub fn may_want(&self, state: &[u64], scratch: &mut Scratch) -> bool {
        scratch.is_own = true;
        let score = self.ceiling(state, scratch);
        scratch.is_own = false;
        self.clears(score)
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
