//! A group's totals as it has them by itself: with its true distinct counts in place of its shares of the whole's.

use mra_cube::{Block, Recoding};
use mra_stats::mix_rate::Sides;

use crate::{Change, Result};

pub(crate) struct OwnTotals<'a, 'c> {
    change: &'a Change<'c>,
    /// Those of all the rows.
    pub whole: Sides,
    /// For each term that counts a dimension's values: the term, the dimension, and what a value adds on each side.
    counted: Vec<(usize, usize, [f64; 2])>,
}

impl<'a, 'c> OwnTotals<'a, 'c> {
    /// `whole` has the sums of all the rows' shares.
    pub fn new(change: &'a Change<'c>, mut whole: Sides) -> Result<Self> {
        let mut counted = Vec::new();
        for (term, dimension) in (0..2).filter_map(|term| Some((term, change.counted[term]?))) {
            let counts = change.distinct_counts(dimension, &[], |_| true)?;
            // The count may be scaled by a constant, which the whole shows. Its shares add up to it but for rounding.
            let scales = [0, 1].map(|side| whole[side][term] / counts[side].max(1.0));
            let scales = scales.map(|scale| if scale as f32 == 1.0 { 1.0 } else { scale });
            (0..2).for_each(|side| whole[side][term] = counts[side] * scales[side]);
            counted.push((term, dimension, scales));
        }
        Ok(Self { change, whole, counted })
    }

    /// Those of the group that has these `shares`. `is_in` tells its rows by their codes under `recodings`.
    pub fn of(
        &self,
        mut shares: Sides,
        recodings: &[Recoding],
        is_in: impl Fn(&dyn Fn(usize) -> u32) -> bool + Sync,
    ) -> Result<Sides> {
        for &(term, dimension, scales) in &self.counted {
            let counts = self.change.distinct_counts(dimension, recodings, &is_in)?;
            (0..2).for_each(|side| shares[side][term] = counts[side] * scales[side]);
        }
        Ok(shares)
    }
}

impl Change<'_> {
    /// How many values of `dimension` the rows for which `is_in` holds have on each side.
    fn distinct_counts(
        &self,
        dimension: usize,
        recodings: &[Recoding],
        is_in: impl Fn(&dyn Fn(usize) -> u32) -> bool + Sync,
    ) -> Result<[f64; 2]> {
        let sides = self.sides();
        let groups = |block: &Block| {
            let codes = Vec::from_iter(recodings.iter().map(|recoding| block.codes(recoding)));
            let side =
                |(row, at): (usize, u32)| Some(sides[at as usize]? as u32).filter(|_| is_in(&|at| codes[at][row]));
            block.positions(self.dimensions).into_iter().enumerate().map(side).collect()
        };
        let counts = self.rows.distinct_counts(dimension, 2, groups, self.host)?;
        Ok([0, 1].map(|side| counts[side] as f64))
    }
}
