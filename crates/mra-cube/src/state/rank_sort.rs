//! A stable sample sort of rows by their [ranks](crate::state::ranks).
//!
//! Rows are first [distributed](crate::arrays::counting_sort) among ranges of ranks that hold about as many each. Each range is then
//! sorted where it lies, within the cache, so the rows are never held twice.

use rayon::prelude::*;

use crate::Thresholds;
use crate::arrays::counting_sort::append;
use crate::arrays::counting_sort::{distribute, part_sizes, targets};
use crate::arrays::nested::group_by_slice;
use crate::state::row_ranks::Ranks;

/// Distributing among more places than this is slower than sorting larger ranges.
const MOST_RANGES: usize = 512;

/// The rows in the sample for each range.
const SAMPLED_ROWS: usize = 16;

pub(crate) struct RankSort<'a> {
    ranks: &'a Ranks,
    /// The first rank of each range, and then the end of the last.
    starts: Vec<usize>,
    range_of_rank: Vec<u16>,
}

impl<'a> RankSort<'a> {
    pub fn new(ranks: &'a Ranks, thresholds: &Thresholds) -> Self {
        let ranges = (2 * ranks.of_rows.len() / thresholds.sort_rows).clamp(1, MOST_RANGES);
        let step = ranks.of_rows.len().div_ceil(ranges * SAMPLED_ROWS).max(1);
        let mut sample = Vec::from_iter(ranks.of_rows.iter().step_by(step).map(|&rank| rank as usize));
        sample.sort_unstable();
        let mut starts = vec![0];
        for &rank in sample.iter().step_by(SAMPLED_ROWS).skip(1) {
            // A rank that fills a range, as a revenue of 0 does, gets one to itself, which needs no sort.
            starts.push(rank + usize::from(starts.last() >= Some(&rank)));
        }
        starts.push(ranks.end);
        starts.dedup();
        let mut range_of_rank = Vec::with_capacity(ranks.end);
        starts[1..].iter().zip(0..).for_each(|(&end, range)| range_of_rank.resize(end, range));
        Self { ranks, starts, range_of_rank }
    }

    /// How many of the rows with these numbers each range has.
    pub fn rows_by_range(&self, rows: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut counts = vec![0; self.starts.len() - 1];
        rows.for_each(|row| counts[self.range_of(row)] += 1);
        counts
    }

    /// The range of the row with this number.
    #[inline]
    pub fn range_of(&self, row: usize) -> usize {
        self.range_of_rank[self.ranks.of_rows[row] as usize].into()
    }

    /// Finishes the sort of `rows`, which have been distributed by these `counts`.
    pub fn sort_ranges<T: Copy + Send>(
        &self,
        mut rows: &mut [T],
        stride: usize,
        counts: &[Vec<usize>],
        rank_of: impl Fn(&[T]) -> u32 + Sync,
    ) {
        let ranges = part_sizes(counts).map(|size| rows.split_off_mut(..size * stride).unwrap_or_default());
        let mixed = Vec::from_iter(ranges.zip(self.starts.windows(2)).filter(|(_, ends)| ends[1] - ends[0] > 1));
        mixed.into_par_iter().with_max_len(4).for_each_init(Vec::new, |sorted, (rows, ends)| {
            let ranks = Vec::from_iter(rows.chunks_exact(stride).map(|row| rank_of(row) - ends[0] as u32));
            if let (_, Some(order)) = group_by_slice(&ranks, ends[1] - ends[0]) {
                sorted.clear();
                append(rows, stride, order.values(), sorted);
                rows.copy_from_slice(sorted);
            }
        });
    }

    /// The row numbers in the order of their ranks.
    pub fn order(&self) -> Vec<u32> {
        let rows = self.ranks.of_rows.len();
        let share = rows.div_ceil(8 * rayon::current_num_threads()).max(1);
        let shares = || (0..rows).into_par_iter().step_by(share).map(|first| first..rows.min(first + share));
        let (counts, mut order): (Vec<_>, _) =
            (shares().map(|share| self.rows_by_range(share)).collect(), vec![0; rows]);
        shares().zip(targets(&mut order, 1, &counts)).with_max_len(1).for_each(|(share, mut targets)| {
            let numbers = Vec::from_iter(share.map(|row| row as u32));
            distribute(1, &numbers, |row, _| self.range_of(row[0] as usize), &mut targets)
        });
        self.sort_ranges(&mut order, 1, &counts, |row| self.ranks.of_rows[row[0] as usize]);
        order
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// Of which a `common` share are 1, and the others spread below `end`.
    fn random_ranks(rows: usize, end: u32, common: f64) -> Ranks {
        let mut rng = StdRng::seed_from_u64(rows as u64);
        let of_rows = (0..rows).map(|_| if rng.random_bool(common) { 1 } else { rng.random_range(0..end) }).collect();
        Ranks { of_rows, end: end as usize }
    }

    #[test]
    fn the_order_is_that_of_a_stable_sort() {
        for (rows, end, common) in [(0, 1, 0.0), (1, 2, 1.0), (900, 1, 0.0), (5000, 2, 1.0), (5000, 4, 0.0)]
            .into_iter()
            .chain([0.0, 0.3, 0.95].map(|common| (20_000, 3000, common)))
        {
            let ranks = random_ranks(rows, end, common);
            let mut expected = Vec::from_iter(0..rows as u32);
            expected.sort_by_key(|&row| ranks.of_rows[row as usize]);
            for divisor in [1, 64, 1 << 20] {
                assert_eq!(RankSort::new(&ranks, &Thresholds::divided_by(divisor)).order(), expected, "{rows} {end}");
            }
        }
    }

    #[test]
    fn a_common_rank_has_a_range_to_itself() {
        let ranks = random_ranks(20_000, 3000, 0.9);
        assert_eq!(RankSort::new(&ranks, &Thresholds::divided_by(64)).starts[..3], [0, 1, 2]);
    }
}
