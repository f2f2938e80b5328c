//! What a search looks for, and how.
//!
//! A search by degree repeats the depth-first walk for each degree, so memory does not grow with the lattice's width.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::buffer::BooleanBuffer;

use crate::{Bound, Family, Interval, Quantity};

/// A lattice with at most this many possible regions costs less to count in full than to prune.
const TINY_LATTICE: f64 = 256.0;

/// The order in which regions are evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Each region's whole subtree before its siblings'.
    DepthFirst,
    /// All the regions of one degree before any of the next. Each degree is a pass of its own over
    /// the rows, so memory does not grow with the width of the lattice.
    DegreeFirst,
    /// A pass for each of the first two degrees, and then depth first.
    CoarseFirst,
    /// Evaluates every region, even below one that failed the bound. The bound only filters the output.
    Optimistic,
}

/// The score that a region must beat to be among the best so far. It only ever rises.
#[derive(Debug)]
pub struct Floor(AtomicU64);

impl Default for Floor {
    fn default() -> Self {
        Self(AtomicU64::new(f64::NEG_INFINITY.to_bits()))
    }
}

impl Floor {
    /// The current floor.
    #[inline]
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Ordering::Relaxed))
    }

    /// Raises the floor to `level`, unless it is already higher.
    pub fn raise(&self, level: f64) {
        // The update fails only if the floor is already higher.
        let _ = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |now| {
            (level > f64::from_bits(now)).then_some(level.to_bits())
        });
    }
}

/// A search for the regions with the highest scores. The sink works out the scores, and raises the floor.
#[derive(Clone, Debug)]
pub struct Ranking {
    /// The score.
    pub quantity: Quantity,
    /// Whether NULL beats every number.
    pub nulls_first: bool,
    /// Whether a region that only equals the floor is wanted.
    pub keeps_ties: bool,
    /// Shared with the sink.
    pub floor: Arc<Floor>,
}

impl Ranking {
    /// The best that a score in `range` can rank as.
    #[inline]
    pub(crate) fn ceiling(&self, range: Interval) -> f64 {
        if range.high.is_nan() || self.nulls_first && range.is_nullable { f64::INFINITY } else { range.high }
    }
}

/// The regions that are wanted.
#[derive(Clone, Debug)]
pub struct Goal {
    /// The schemas of the wanted regions.
    pub family: Family,
    /// A condition on a wanted region's aggregates.
    pub bound: Bound,
    /// Filters on dimensions: each has a bitmap, indexed by code, of the values that a region may have.
    pub allowed: Vec<(usize, BooleanBuffer)>,
    /// Set if only the best are wanted.
    pub ranking: Option<Ranking>,
}

impl Goal {
    /// Every region of `family`.
    pub fn all_of(family: Family) -> Self {
        Self { family, bound: Bound::All(Vec::new()), allowed: Vec::new(), ranking: None }
    }

    /// Whether a region may have the value of `dimension` that has this code.
    pub(crate) fn allows(&self, dimension: usize, code: u32) -> bool {
        self.allowed.iter().all(|(restricted, allowed)| *restricted != dimension || allowed.value(code as usize))
    }

    /// The strategy that suits this goal, given how many values each dimension has.
    pub fn strategy(&self, cardinalities: &[usize]) -> Strategy {
        let regions =
            self.family.fold([0.0, 1.0], |attribute, without, with| without + cardinalities[attribute] as f64 * with);
        match regions[self.family.root as usize] {
            ..=TINY_LATTICE => Strategy::Optimistic,
            // Coarse regions are few and often good, so they raise the floor before the many fine ones are met.
            _ if self.ranking.is_some() && self.family.max_degree() > 2 => Strategy::CoarseFirst,
            _ => Strategy::DepthFirst,
        }
    }
}
