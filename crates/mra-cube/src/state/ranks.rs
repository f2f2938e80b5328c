//! Distinct counts and quantiles, from each value's *rank*: its place among the distinct values from 1 on, or 0 for NULL.
//!
//! If rows come in the order of their ranks, a cell needs only its last rank to count distinct values, and only a
//! countdown to find a quantile.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, AsArray, Decimal128Array, Float64Array, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type};
use rayon::prelude::*;

use crate::state::row_ranks::Ranks;
use crate::{Aggregate, Grouping, Result};

/// Which quantile is wanted. Both interpolate as DataFusion does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Quantile {
    /// The middle value, or the mean of the two.
    Median,
    /// `percentile_cont` at the share from 0 to 1 that has these bits.
    Share(u64),
}

impl Quantile {
    /// Where it lies among `count` sorted values.
    fn position(self, count: f64) -> f64 {
        (count - 1.0) * if let Self::Share(bits) = self { f64::from_bits(bits) } else { 0.5 }
    }

    /// The positions of the values on either side of it.
    pub(crate) fn neighbours(self, count: f64) -> [f64; 2] {
        [self.position(count).floor(), self.position(count).ceil()]
    }

    /// Its value in each group, from the group's count and the places of its neighbours among `values`, from 1 on.
    pub(crate) fn interpolate(self, values: &ArrayRef, groups: impl Iterator<Item = (f64, [u32; 2])>) -> ArrayRef {
        let groups = groups.map(|(count, ranks)| {
            (count > 0.0).then(|| (self.position(count).fract(), ranks.map(|rank| rank as usize - 1)))
        });
        if let Some(decimals) = values.as_primitive_opt::<Decimal128Type>() {
            let middles =
                groups.map(|group| group.map(|(_, [low, high])| decimals.value(low).midpoint(decimals.value(high))));
            return Arc::new(middles.collect::<Decimal128Array>().with_data_type(decimals.data_type().clone()));
        }
        let between = |(share, places): (f64, [usize; 2])| match places
            .map(|place| values.as_primitive::<Float64Type>().value(place))
        {
            [low, _] if share == 0.0 => low,
            [low, high] if self == Quantile::Median => (low + high) / 2.0,
            [low, high] => low + (high - low) * ((share * 1e6).trunc() / 1e6),
        };
        Arc::new(groups.map(|group| group.map(between)).collect::<Float64Array>())
    }
}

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

    /// How many numbers a *result* has: the distinct count, and then the ranks on either side of each quantile.
    pub fn width(&self) -> usize {
        1 + 2 * self.quantiles.len()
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

    /// The two ranks on either side of a quantile of `rows`, which are in any order.
    pub fn select(&self, quantile: Quantile, rows: impl Iterator<Item = u32>) -> [u32; 2] {
        if !self.weights.is_empty() {
            return self.select_by_weight(quantile, rows);
        }
        let mut ranks = Vec::from_iter(rows.map(|row| self.ranks.of_rows[row as usize]).filter(|&rank| rank > 0));
        quantile
            .neighbours(ranks.len() as f64)
            .map(|at| if ranks.is_empty() { 0 } else { *ranks.select_nth_unstable(at as usize).1 })
    }

    fn select_by_weight(&self, quantile: Quantile, rows: impl Iterator<Item = u32>) -> [u32; 2] {
        let weighed = rows.map(|row| (self.ranks.of_rows[row as usize], self.weights[row as usize]));
        let mut weighed = Vec::from_iter(weighed.filter(|&(rank, _)| rank > 0));
        let total = weighed.iter().map(|(_, weight)| weight).sum();
        quantile.neighbours(total).map(|mut position| {
            // Quickselect, which goes on in the side that has the position.
            let mut rest = &mut weighed[..];
            while !rest.is_empty() {
                let middle = rest.len() / 2;
                let (lower, &mut (rank, weight), higher) = rest.select_nth_unstable_by_key(middle, |&(rank, _)| rank);
                let below: f64 = lower.iter().map(|(_, weight)| weight).sum();
                if position < below {
                    rest = lower;
                } else if position < below + weight {
                    return rank;
                } else {
                    (rest, position) = (higher, position - below - weight);
                }
            }
            0
        })
    }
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
    /// For each cell, its count of values and the position of that next one.
    positions: Vec<[f64; 2]>,
    results: Vec<u32>,
}

impl<'a> Tally<'a> {
    /// `counts` has each cell's number of valid rows. A cell that is said to have none gets no quantiles.
    pub fn new(ranked: &'a Ranked, counts: impl ExactSizeIterator<Item = f64>) -> Self {
        let (cells, has_quantiles) = (counts.len(), !ranked.quantiles.is_empty());
        let positions = Vec::from_iter(counts.take_while(|_| has_quantiles).map(|count| [count, -1.0]));
        let distinct = vec![[0; 2]; if ranked.counts_distinct { cells } else { 0 }];
        let mut tally = Self {
            ranked,
            distinct,
            left: vec![0; positions.len()],
            positions,
            results: vec![0; cells * ranked.width()],
        };
        (0..tally.left.len()).for_each(|cell| tally.reach(cell, 0));
        tally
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
        if !self.left.is_empty() {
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
        let ([count, position], mut next) = (self.positions[cell], f64::INFINITY);
        let wanted =
            self.ranked.quantiles.iter().flat_map(|quantile| quantile.neighbours(count)).filter(|_| count > 0.0);
        for (wanted, result) in wanted.zip(&mut self.results[cell * self.ranked.width() + 1..]) {
            *result = if wanted == position { rank } else { *result };
            next = if wanted > position { next.min(wanted) } else { next };
        }
        (self.left[cell], self.positions[cell][1]) = ((next - position - 1.0) as u32, next);
    }

    /// Appends a cell's result, once all the rows have been added.
    pub fn push(&self, cell: usize, into: &mut Vec<u32>) {
        into.push(self.distinct.get(cell).map_or(0, |[_, count]| *count));
        into.extend(&self.results[cell * self.ranked.width()..][1..self.ranked.width()]);
    }
}
