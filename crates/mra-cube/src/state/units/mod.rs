//! The moments behind a test: of each row's variables, or of their totals for each *unit*, such as a user.
//!
//! If rows come in the order of their units, a cell needs only the totals of its last unit, which go into its moments when
//! the next unit arrives. [`UnitTotals`] is for rows that cannot be sorted, because they do not fit in memory.
//!
//! The totals are compensated sums. With a covariate and no unit, each row is a unit. Variables that are constant or
//! repeat another are left out.

mod order_statistics;
mod shared;
mod tally;
mod totals;

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::buffer::{NullBuffer, ScalarBuffer};
use mra_stats::moments::Shape;
pub use order_statistics::UnitValues;
use rayon::prelude::*;
pub(crate) use shared::SharedUnits;
pub(crate) use tally::{UnitRows, UnitTally};
pub use totals::{UnitTotals, add_to_totals, replace_by_totals, rows_by_hash, valid_rows, with_groups};

use crate::Thresholds;
use crate::arrays::counting_sort::BLOCK_ROWS;
use crate::state::rank_sort::RankSort;
use crate::state::row_ranks::Ranks;

/// What the moments of one test are of. Each column has all the rows of a cube.
#[derive(Clone, Debug)]
pub struct UnitColumns {
    /// Each row's unit. A row whose unit is NULL is a unit by itself, as every row is without this column.
    pub units: Option<ArrayRef>,
    /// Up to four, or up to eight if the order is 2.
    pub variables: Vec<ScalarBuffer<f64>>,
    /// How many of the variables are added up. The others are the same throughout a unit.
    pub summed: usize,
    /// The rows that count. `None` is all.
    pub valid: Option<NullBuffer>,
    /// The order of the highest moments: 2 or 4.
    pub order: usize,
    /// Whether they are wanted for whole regions, and whether for each key of a region.
    pub is_wanted: [bool; 2],
}

/// [`UnitColumns`], with the units coded, and without the variables that are constant or that repeat another.
pub(crate) struct Units {
    pub ranks: Option<Arc<Ranks>>,
    pub is_wanted: [bool; 2],
    /// Whether some unit has rows of several keys.
    pub spans_keys: bool,
    variables: Vec<ScalarBuffer<f64>>,
    summed: usize,
    /// Whether those that are added up are small whole numbers, whose totals have no rounding error.
    is_exact: bool,
    valid: Option<NullBuffer>,
    order: usize,
    /// That of all the variables.
    shape: &'static Shape,
    /// That of these.
    narrow: Shape,
    /// For each number of a state of all the variables: its place in a state of these, or else its value.
    places: Vec<Result<usize, f64>>,
}

impl Units {
    /// `keys` has each row's, or is empty.
    pub fn new(columns: UnitColumns, ranks: Option<Arc<Ranks>>, keys: &[u32]) -> Self {
        let UnitColumns { variables: all, summed, valid, order, is_wanted, .. } = columns;
        let (is_summed, mut kept) = (|variable: usize| variable < summed && ranks.is_some(), Vec::<usize>::new());
        let mut source = |(variable, values): (usize, &ScalarBuffer<f64>)| {
            let is_constant = || values.iter().all(|value| *value == values[0] && value.is_finite());
            if variable > 0 && !is_summed(variable) && is_constant() {
                return None;
            }
            // A numerator is kept as its distance from a line on its denominator, so both must repeat.
            let is_alike = |a: usize, b: usize| is_summed(a) == is_summed(b) && all.get(a) == all.get(b);
            let repeats = |&known: &usize| {
                known % 2 == variable % 2 && is_alike(known, variable) && is_alike(known | 1, variable | 1)
            };
            let position = kept.iter().position(repeats).unwrap_or(kept.len());
            kept.extend((position == kept.len()).then_some(variable));
            Some(position)
        };
        let sources = Vec::from_iter(all.iter().enumerate().map(&mut source));
        let shape = Shape::of(all.len(), order);
        let narrow = shape.narrowed(&sources);
        let places = shape.places_in(&narrow, &sources);
        // A state starts with the origins, and a constant's is its value.
        let constant = |at: usize| all.get(at).and_then(|values| values.first().copied()).unwrap_or(0.0);
        let is_small_whole =
            |chunk: &[f64]| chunk.iter().fold(true, |all, &value| all & (f64::from(value as i32) == value));
        let is_exact = |&variable: &usize| {
            let magnitude = || {
                all[variable]
                    .par_chunks(BLOCK_ROWS)
                    .map(|chunk| chunk.iter().map(|value| value.abs()).sum::<f64>())
                    .sum::<f64>()
            };
            !is_summed(variable)
                || (all[variable].par_chunks(BLOCK_ROWS).all(is_small_whole)
                    && magnitude() < (1_u64 << f64::MANTISSA_DIGITS) as f64)
        };
        let spans_keys =
            is_wanted[1] && ranks.as_ref().is_some_and(|ranks| shared::spans_keys(ranks, keys, valid.as_ref()));
        Self {
            spans_keys,
            is_exact: kept.iter().all(is_exact),
            places: places.into_iter().enumerate().map(|(at, place)| place.ok_or_else(|| constant(at))).collect(),
            summed: kept.iter().filter(|&&variable| is_summed(variable)).count(),
            variables: kept.into_iter().map(|variable| all[variable].clone()).collect(),
            ranks,
            is_wanted,
            valid,
            order,
            shape,
            narrow,
        }
    }

    /// How many numbers a state of all the variables has.
    pub fn width(&self) -> usize {
        self.places.len()
    }

    /// The state of each of `count` groups, where `rows[i]` is in `groups[i]`. The rows are in any order.
    pub fn of_groups(&self, rows: &[u32], groups: &[usize], count: usize) -> Vec<f64> {
        let order = self.ranks.as_ref().map_or_else(|| (0..rows.len() as u32).collect(), |ranks| ranks.order_of(rows));
        self.in_order(&order, count, |at| (rows[at], groups[at] as u32))
    }

    /// The same for all the cube's `rows`, on all the threads. `groups` is empty if there is one group.
    pub fn of_all(&self, rows: usize, groups: &[u32], count: usize, thresholds: &Thresholds) -> Vec<f64> {
        let sort = self.ranks.as_ref().map(|ranks| RankSort::new(ranks, thresholds));
        let order = sort.map_or_else(|| (0..rows as u32).collect(), |sort| sort.order());
        let (mut shares, mut rest) = (Vec::new(), &order[..]);
        let rank = |row: &u32| self.ranks.as_ref().map_or(0, |ranks| ranks.of_rows[*row as usize]);
        while !rest.is_empty() {
            // A share ends with the last row of a unit.
            let least = rows.div_ceil(rayon::current_num_threads()).min(rest.len());
            let last = rank(&rest[least - 1]);
            let end = least + rest[least..].partition_point(|row| last > 0 && rank(row) == last);
            shares.extend(rest.split_off(..end));
        }
        let of_share =
            |share: &[u32]| self.in_order(share, count, |row| (row as u32, groups.get(row).copied().unwrap_or(0)));
        let (mut states, width) = (vec![0.0; count * self.width()], self.width());
        for share in shares.into_par_iter().map(of_share).collect::<Vec<_>>() {
            let pairs = states.chunks_exact_mut(width).zip(share.chunks_exact(width));
            pairs.for_each(|(state, more)| self.shape.merge(state, more, 1.0));
        }
        states
    }

    /// `member` gives the row and the group of each of `members`, which are in the order of their units.
    fn in_order(&self, members: &[u32], count: usize, member: impl Fn(usize) -> (u32, u32)) -> Vec<f64> {
        let (mut tally, mut block) = (UnitTally::new(self, std::iter::repeat_n(true, count)), UnitRows::default());
        for members in members.chunks(BLOCK_ROWS) {
            let (numbers, cells): (Vec<u32>, Vec<u32>) = members.iter().map(|&at| member(at as usize)).unzip();
            block.read(self, &numbers);
            tally.add(&cells, &block);
        }
        tally.finish();
        let mut states = Vec::with_capacity(count * self.width());
        (0..count).for_each(|group| tally.push(group, &mut states));
        states
    }
}
