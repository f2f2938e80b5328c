//! The rows of a change, and their sums by cell.

use std::collections::HashSet;

use arrow::array::{Array, AsArray};
use mra_cube::{Block, CodedRows, Recoding, Stopped};
use mra_stats::causes::Sums;
use mra_stats::mix_rate::Sides;

use crate::{Error, Result};

/// Receives the counts of regions evaluated and pruned since the last call.
pub type Progress<'a> = dyn Fn(u64, u64) -> std::result::Result<(), Stopped> + Sync + 'a;

/// What one row adds to the metric: its denominator, and the two signs of its numerator as magnitudes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Term {
    Denominator,
    Positive,
    Negative,
}

impl Term {
    /// The inputs of a [`Change`], each as the terms that it is the product of. The first counts the rows.
    pub const PRODUCTS: [&[Self]; 9] = {
        use Term::*;
        [
            &[],
            &[Denominator],
            &[Denominator, Denominator],
            &[Positive],
            &[Positive, Positive],
            &[Positive, Denominator],
            &[Negative],
            &[Negative, Negative],
            &[Negative, Denominator],
        ]
    };
}

/// The rows on both sides of a change.
pub struct Change<'a> {
    /// Its inputs are the [products](Term::PRODUCTS), and its first dimensions are those that can explain the change.
    pub rows: CodedRows,
    /// How many those are. The next dimension is true on the test side.
    pub dimensions: usize,
    /// Whether the metric is a ratio, and not a sum.
    pub is_ratio: bool,
    /// For the numerator and the denominator, the dimension whose distinct values it counts, if it does.
    pub counted: [Option<usize>; 2],
    /// The most cells that are weighed.
    pub most_cells: usize,
    /// Is told of the work, and can stop it.
    pub progress: &'a Progress<'a>,
}

/// Some rows' sums on each side, for the positive part of the numerator and then for the negative part.
pub(crate) type Parts = [[Sums; 2]; 2];

/// The sums of the numerator itself.
pub(crate) fn signed([positive, negative]: &Parts) -> [Sums; 2] {
    [0, 1].map(|side| {
        let (positive, negative) = (positive[side], negative[side]);
        Sums { y: positive.y - negative.y, yy: positive.yy + negative.yy, yn: positive.yn - negative.yn, ..positive }
    })
}

pub(crate) fn plus(a: Parts, b: &Parts) -> Parts {
    [0, 1].map(|part| [0, 1].map(|side| a[part][side] + b[part][side]))
}

/// Rows, grouped by some codes. Cells that are on neither side are left out.
pub(crate) struct Cells {
    pub codes: Vec<Vec<u32>>,
    pub parts: Vec<Parts>,
}

impl Change<'_> {
    pub(crate) fn check(&self) -> Result<()> {
        (self.progress)(0, 0).map_err(|Stopped| Error::Stopped)
    }

    /// Each row's side, or `None` if it is on neither.
    fn sides(&self, block: Block) -> impl Iterator<Item = Option<usize>> {
        let flags = self.rows.values[self.dimensions].as_boolean();
        block
            .positions(self.dimensions)
            .into_iter()
            .map(|at| flags.is_valid(at as usize).then(|| flags.value(at as usize).into()))
    }

    /// Each row's sums.
    pub(crate) fn parts(&self, block: Block) -> impl Iterator<Item = Parts> {
        let columns: [Vec<f64>; 9] = std::array::from_fn(|input| block.sums(input));
        self.sides(block).enumerate().map(move |(row, side)| {
            let at = |input: usize| columns[input][row];
            [3, 6].map(|first| {
                let sums =
                    Sums { rows: at(0), n: at(1), nn: at(2), y: at(first), yy: at(first + 1), yn: at(first + 2) };
                [0, 1].map(|own| if side == Some(own) { sums } else { Sums::default() })
            })
        })
    }

    /// The sums of all the rows. `None` if there are none.
    pub(crate) fn whole(&self) -> Result<Option<Parts>> {
        let shares = self.rows.in_shares(|blocks| {
            blocks.iter().flat_map(|&block| self.parts(block)).fold(Parts::default(), |all, row| plus(all, &row))
        });
        let whole = shares.iter().fold(Parts::default(), plus);
        let refuse = |reason: &str| Err(Error::Input(reason.into()));
        match signed(&whole) {
            _ if self.rows.blocks().next().is_none() => Ok(None),
            [control, _] if control.rows == 0.0 => {
                refuse("is_test is false for no row, so there is nothing to compare")
            }
            [_, test] if test.rows == 0.0 => refuse("is_test is true for no row, so there is nothing to compare"),
            [control, test] if !(control.yy + control.nn + test.yy + test.nn).is_finite() => {
                refuse("metric: it has a value that is NaN, infinite or too large; filter those rows out")
            }
            _ => Ok(Some(whole)),
        }
    }

    /// `None` if there would be over `most`.
    pub(crate) fn cells(&self, recodings: &[Recoding], most: usize) -> Result<Option<Cells>> {
        let Some(mra_cube::Cells { mut codes, of_rows }) = self.rows.cells(recodings, most) else { return Ok(None) };
        let (mut parts, mut of_rows) = (vec![Parts::default(); codes[0].len()], of_rows.iter());
        for block in self.rows.blocks() {
            self.check()?;
            self.parts(block)
                .zip(&mut of_rows)
                .for_each(|(row, &cell)| parts[cell as usize] = plus(parts[cell as usize], &row));
        }
        if parts.iter().flatten().flatten().any(|sums| sums.n < 0.0) {
            return Err(Error::Input("metric: its denominator is negative in some region".into()));
        }
        let has_rows = |parts: &Parts| parts[0][0].rows + parts[0][1].rows > 0.0;
        for codes in &mut codes {
            let mut kept = parts.iter().map(has_rows);
            codes.retain(|_| kept.next() == Some(true));
        }
        parts.retain(has_rows);
        Ok(Some(Cells { codes, parts }))
    }

    /// The sums of each code of a recoding that has few, all below `codes`.
    pub(crate) fn by_code(&self, recoding: &Recoding, codes: usize) -> Result<Vec<Parts>> {
        let of_share = |blocks: &[Block]| {
            let mut sums = vec![Parts::default(); codes];
            for &block in blocks {
                self.check()?;
                let rows = self.parts(block).zip(block.codes(recoding));
                rows.for_each(|(row, code)| sums[code as usize] = plus(sums[code as usize], &row));
            }
            Result::Ok(sums)
        };
        let mut all = vec![Parts::default(); codes];
        for share in self.rows.in_shares(of_share) {
            all.iter_mut().zip(share?).for_each(|(all, more)| *all = plus(*all, &more));
        }
        Ok(all)
    }

    /// The totals of a group of rows as it has them by itself: with its true distinct counts in place of its shares of the
    /// `whole`'s. `is_in` tells a row's group by its codes under `recodings`.
    pub(crate) fn own_totals(
        &self,
        mut totals: Sides,
        whole: Sides,
        recodings: &[Recoding],
        is_in: impl Fn(&dyn Fn(usize) -> u32) -> bool,
    ) -> Result<Sides> {
        for (term, dimension) in
            self.counted.into_iter().enumerate().filter_map(|(term, dimension)| Some((term, dimension?)))
        {
            let (mut all, mut own, nulls) =
                (HashSet::new(), HashSet::new(), self.rows.values[dimension].logical_nulls());
            for block in self.rows.blocks() {
                self.check()?;
                let codes = Vec::from_iter(recodings.iter().map(|recoding| block.codes(recoding)));
                for (row, value) in self.sides(block).zip(block.positions(dimension)).enumerate() {
                    if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(value.1 as usize)) {
                        all.insert(value);
                        own.extend(is_in(&|at| codes[at][row]).then_some(value));
                    }
                }
            }
            for side in 0..2 {
                let count = |values: &HashSet<(Option<usize>, u32)>| {
                    values.iter().filter(|(own, _)| *own == Some(side)).count() as f64
                };
                // The count may be scaled by a constant, which the whole shows. Its shares add up to it but for rounding.
                let scale = f64::from((whole[side][term] / count(&all).max(1.0)) as f32);
                totals[side][term] =
                    count(&own) * if scale == 1.0 { 1.0 } else { whole[side][term] / count(&all).max(1.0) };
            }
        }
        Ok(totals)
    }
}

/// The numerator and the denominator on each side.
pub(crate) fn totals(parts: &Parts) -> Sides {
    signed(parts).map(|sums| [sums.y, sums.n])
}
