//! Distinct counts and quantiles, from each value's *rank*: its place among the distinct values from 1 on, or 0 for NULL.
//!
//! If rows come in the order of their ranks, a cell needs only its last rank to count distinct values, and only a
//! countdown to find a quantile.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type};
use rayon::prelude::*;

use crate::state::quantile::Quantile;
use crate::state::row_ranks::Ranks;
use crate::{Aggregate, Grouping, Result};

/// One input that has a distinct count or quantiles.
pub(crate) struct Ranked {
    pub input: usize,
    pub ranks: Arc<Ranks>,
    pub counts_distinct: bool,
    pub lists_values: bool,
    pub quantiles: Vec<Quantile>,
    /// The values by rank, from 1 on. They are in order only for quantiles and lists.
    pub values: ArrayRef,
    /// How many input rows each row stands for. Empty unless quantiles or lists need that, and it is not always one.
    pub weights: Vec<f64>,
}

impl Ranked {
    /// `codes` has each row's position in `values`.
    pub fn new(input: usize, aggregates: &[Aggregate], mut values: ArrayRef, codes: Vec<u32>) -> Result<Self> {
        let own = aggregates.iter().filter(|aggregate| aggregate.ranked_input() == Some(input));
        let (quantiles, mut ranks) =
            (Vec::from_iter(own.filter_map(|aggregate| aggregate.quantile())), Vec::from_iter(1..=values.len() as u32));
        let nulls = values.logical_nulls();
        let lists_values = aggregates.contains(&Aggregate::Values(input));
        if !quantiles.is_empty() || lists_values {
            let order = match values.data_type() {
                DataType::Decimal128(..) => ascending(values.as_primitive::<Decimal128Type>().values()),
                DataType::Float64 => ascending(values.as_primitive::<Float64Type>().values()),
                _ => ascending(&Grouping::new(std::slice::from_ref(&values), None)?.group_of_key),
            };
            order.values().iter().zip(1..).for_each(|(&code, rank)| ranks[code as usize] = rank);
            values = take(&values, &order, None)?;
        }
        let ranks = Arc::new(Ranks::new(codes, ranks, nulls));
        let counts_distinct = aggregates.contains(&Aggregate::Distinct(input));
        Ok(Self { input, ranks, counts_distinct, lists_values, quantiles, values, weights: Vec::new() })
    }

    /// A tally counts down one for each row, and keeps no values.
    pub fn can_be_tallied(&self) -> bool {
        self.weights.is_empty() && !self.lists_values
    }

    /// How many numbers a *result* has: the distinct count, and then the ranks of each quantile's order statistics.
    pub fn width(&self) -> usize {
        1 + self.quantiles.iter().map(|quantile| quantile.width()).sum::<usize>()
    }

    /// Where those of a quantile begin.
    pub fn place_of(&self, quantile: Quantile) -> usize {
        1 + self.quantiles.iter().take_while(|known| **known != quantile).map(|known| known.width()).sum::<usize>()
    }

    /// How many distinct values `rows` have. `seen` is scratch space, all clear before and after.
    pub fn count(&self, rows: impl Iterator<Item = u32> + Clone, seen: &mut Vec<bool>) -> usize {
        seen.resize(seen.len().max(self.ranks.end), false);
        let ranks = rows.map(|row| self.ranks.of_rows[row as usize] as usize);
        let count = ranks.clone().filter(|&rank| !std::mem::replace(&mut seen[rank], true)).count();
        let has_null = seen[0];
        if count * 16 > self.ranks.end {
            seen.fill(false)
        } else {
            ranks.for_each(|rank| seen[rank] = false)
        }
        count - usize::from(has_null)
    }

    /// The ranks of a quantile's order statistics among `rows`, which are in any order.
    pub fn select(&self, quantile: Quantile, rows: &[u32]) -> Vec<u32> {
        let ranks = rows.iter().map(|&row| self.ranks.of_rows[row as usize]);
        if self.weights.is_empty() {
            let mut ranks = Vec::from_iter(ranks.filter(|&rank| rank > 0));
            let positions = Vec::from_iter(quantile.positions(ranks.len() as f64));
            return select_all(&mut ranks, &positions, |rank| (*rank, 1.0));
        }
        let weighed = ranks.zip(rows.iter().map(|&row| self.weights[row as usize]));
        let mut weighed = Vec::from_iter(weighed.filter(|&(rank, _)| rank > 0));
        let positions = Vec::from_iter(quantile.positions(weighed.iter().map(|(_, weight)| weight).sum()));
        select_all(&mut weighed, &positions, |row| *row)
    }
}

/// The rank at each of the `positions` among `rows`, or 0 if there is none. `read` gives a row's rank and how many it stands for.
fn select_all<T>(rows: &mut [T], positions: &[f64], read: impl Fn(&T) -> (u32, f64) + Copy) -> Vec<u32> {
    let weight = |rows: &[T]| rows.iter().map(|row| read(row).1).sum::<f64>();
    let (mut found, all) = (vec![0; positions.len()], weight(rows));
    // Quickselect, which goes on in each side that has a position.
    let mut sides = vec![(rows, 0.0..all)];
    while let Some((rows, span)) = sides.pop() {
        let Some(wanted) = positions.iter().find(|position| span.contains(position)).filter(|_| !rows.is_empty())
        else {
            continue;
        };
        let guess = ((wanted - span.start) / (span.end - span.start) * rows.len() as f64) as usize;
        // Unequal weights make the guess poor, so each side is kept from being nearly all.
        let margin = if span.end - span.start == rows.len() as f64 { 0 } else { rows.len() / 8 };
        let (lower, row, higher) =
            rows.select_nth_unstable_by_key(guess.clamp(margin, rows.len() - 1 - margin), |row| read(row).0);
        let ((rank, own), start) = (read(row), span.start + weight(lower));
        let here = found.iter_mut().zip(positions).filter(|(_, position)| (start..start + own).contains(position));
        here.for_each(|(found, _)| *found = rank);
        sides.extend([(lower, span.start..start), (higher, start + own..span.end)]);
    }
    found
}

/// The positions of `values` in Arrow's order, which has NaN last. A NULL may fall anywhere, since it gets no rank.
fn ascending<T: ArrowNativeTypeOp>(values: &[T]) -> UInt32Array {
    let mut pairs: Vec<(T, u32)> = values.par_iter().enumerate().map(|(at, &value)| (value, at as u32)).collect();
    pairs.par_sort_unstable_by(|a, b| a.0.compare(b.0));
    UInt32Array::from_iter_values(pairs.into_iter().map(|(_, at)| at))
}

/// Works out the results of some cells, from rows that come in the order of their ranks.
pub(crate) struct Tally<'a> {
    ranked: &'a Ranked,
    /// For each cell, its last rank and how many it has had.
    distinct: Vec<[u32; 2]>,
    /// For each cell, how many more values come before the next that a quantile needs.
    left: Vec<u32>,
    /// For each cell, the position of that next one, and then those of its order statistics, as in a result.
    positions: Vec<u32>,
    /// How many cells still wait for a value.
    waiting: usize,
    results: Vec<u32>,
}

impl<'a> Tally<'a> {
    /// `counts` has each cell's number of valid rows. A cell that is said to have none gets no quantiles.
    pub fn new(ranked: &'a Ranked, counts: impl ExactSizeIterator<Item = f64>) -> Self {
        let (cells, width) = (counts.len(), ranked.width());
        let counted = if ranked.quantiles.is_empty() { 0 } else { cells };
        let (mut left, mut positions) = (vec![u32::MAX; counted], vec![0; counted * width]);
        for ((left, positions), count) in left.iter_mut().zip(positions.chunks_exact_mut(width)).zip(counts) {
            if count > 0.0 {
                let wanted = ranked.quantiles.iter().flat_map(|quantile| quantile.positions(count));
                positions[1..].iter_mut().zip(wanted).for_each(|(position, wanted)| *position = wanted as u32);
                *left = positions[1..].iter().copied().fold(u32::MAX, u32::min);
                positions[0] = *left;
            }
        }
        let distinct = vec![[0; 2]; if ranked.counts_distinct { cells } else { 0 }];
        let waiting = left.iter().filter(|left| **left < u32::MAX).count();
        Self { ranked, distinct, left, positions, waiting, results: vec![0; cells * width] }
    }

    /// Whether no later row can change a result. For medians that is often so after half the rows.
    pub fn is_complete(&self) -> bool {
        self.waiting == 0 && !self.ranked.counts_distinct
    }

    /// Adds rows that have these `ranks` to their `cells`.
    #[inline(never)]
    pub fn add(&mut self, cells: &[u32], ranks: &[u32]) {
        let nulls = ranks.partition_point(|&rank| rank == 0);
        let rows = || cells[nulls..].iter().zip(&ranks[nulls..]);
        if self.ranked.counts_distinct {
            for (&cell, &rank) in rows() {
                let [last, count] = &mut self.distinct[cell as usize];
                (*count, *last) = (*count + u32::from(*last != rank), rank);
            }
        }
        if self.waiting > 0 {
            for (&cell, &rank) in rows() {
                match &mut self.left[cell as usize] {
                    0 => self.reach(cell as usize, rank),
                    left => *left -= 1,
                }
            }
        }
    }

    /// Notes that the value that a cell was waiting for has this rank, and moves on to the next.
    #[cold]
    fn reach(&mut self, cell: usize, rank: u32) {
        let (places, mut next) = (cell * self.ranked.width()..(cell + 1) * self.ranked.width(), u32::MAX);
        let Some((position, wanted)) = self.positions[places.clone()].split_first_mut() else { return };
        for (&wanted, result) in wanted.iter().zip(&mut self.results[places][1..]) {
            *result = if wanted == *position { rank } else { *result };
            next = next.min(if wanted > *position { wanted } else { u32::MAX });
        }
        (self.left[cell], *position) = (next.saturating_sub(*position + 1), next);
        self.waiting -= usize::from(next == u32::MAX);
    }

    /// Appends a cell's result, once all the rows have been added.
    pub fn push(&self, cell: usize, into: &mut Vec<u32>) {
        into.push(self.distinct.get(cell).map_or(0, |[_, count]| *count));
        into.extend(&self.results[cell * self.ranked.width()..][1..self.ranked.width()]);
    }
}
