//! The rows of a change, and their sums by cell.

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
    [difference([positive[0], negative[0]]), difference([positive[1], negative[1]])]
}

#[inline]
fn difference([positive, negative]: [Sums; 2]) -> Sums {
    Sums { y: positive.y - negative.y, yy: positive.yy + negative.yy, yn: positive.yn - negative.yn, ..positive }
}

/// The sums of the positive part and of the negative part, from entry `at` of each of the [products](Term::PRODUCTS).
#[inline]
fn sums_at(products: &[Vec<f64>], at: usize) -> [Sums; 2] {
    let (rows, n, nn) = (products[0][at], products[1][at], products[2][at]);
    [
        Sums { rows, n, nn, y: products[3][at], yy: products[4][at], yn: products[5][at] },
        Sums { rows, n, nn, y: products[6][at], yy: products[7][at], yn: products[8][at] },
    ]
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
        Ok((self.progress)(0, 0)?)
    }

    /// The side that each value of the dimension for it stands for, or `None` for neither.
    fn sides(&self) -> Vec<Option<usize>> {
        self.rows.values[self.dimensions].as_boolean().iter().map(|flag| flag.map(usize::from)).collect()
    }

    /// Each row's [signed] sums.
    pub(crate) fn signed_rows(&self, block: Block) -> impl Iterator<Item = [Sums; 2]> {
        let (products, sides) =
            (Vec::from_iter((0..Term::PRODUCTS.len()).map(|input| block.sums(input))), self.sides());
        block.positions(self.dimensions).into_iter().enumerate().map(move |(row, position)| {
            let mut both = [Sums::default(); 2];
            if let Some(side) = sides[position as usize] {
                both[side] = difference(sums_at(&products, row));
            }
            both
        })
    }

    /// The sums of each of `count` groups. `groups` gives those of a block's rows.
    pub(crate) fn parts_by(&self, count: usize, groups: impl Fn(Block) -> Vec<u32> + Sync) -> Result<Vec<Parts>> {
        let sides = self.sides();
        let by_side = |block: Block| {
            let mut groups = groups(block);
            groups.iter_mut().zip(block.positions(self.dimensions)).for_each(|(group, at)| *group += at * count as u32);
            groups
        };
        let products =
            self.rows.sums_by(Term::PRODUCTS.len(), sides.len() * count, by_side, &|| (self.progress)(0, 0))?;
        let mut parts = vec![Parts::default(); count];
        for (position, side) in sides.iter().enumerate().filter_map(|(position, side)| Some((position, (*side)?))) {
            for (group, [positive, negative]) in parts.iter_mut().enumerate() {
                [positive[side], negative[side]] = sums_at(&products, position * count + group);
            }
        }
        Ok(parts)
    }

    /// The sums of all the rows. `None` if there are none.
    pub(crate) fn whole(&self) -> Result<Option<Parts>> {
        let whole = self.parts_by(1, |block| vec![0; block.rows()])?[0];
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
        let Some(cells) = self.rows.cells(recodings, most, &|| (self.progress)(0, 0))? else { return Ok(None) };
        let mut parts = self.parts_by(cells.codes[0].len(), |block| cells.of(block).to_vec())?;
        let mut codes = cells.codes;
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

    /// The totals of a group of rows as it has them by itself: with its true distinct counts in place of its shares of the
    /// `whole`'s. `is_in` tells a row's group by its codes under `recodings`.
    pub(crate) fn own_totals(
        &self,
        mut totals: Sides,
        whole: Sides,
        recodings: &[Recoding],
        is_in: impl Fn(&dyn Fn(usize) -> u32) -> bool + Sync,
    ) -> Result<Sides> {
        for (term, dimension) in
            self.counted.into_iter().enumerate().filter_map(|(term, dimension)| Some((term, dimension?)))
        {
            let (values, sides) = (&self.rows.values[dimension], self.sides());
            // For each value and side: 0 if no row has it, 1 if only rows outside the group do, and else 2.
            let of_share = |blocks: &[Block]| {
                let mut seen = vec![[0_u8; 2]; values.len()];
                for block in blocks {
                    self.check()?;
                    let codes = Vec::from_iter(recodings.iter().map(|recoding| block.codes(recoding)));
                    let rows = block.positions(self.dimensions).into_iter().zip(block.positions(dimension));
                    for (row, (position, value)) in rows.enumerate() {
                        let Some(side) = sides[position as usize] else { continue };
                        let seen = &mut seen[value as usize][side];
                        *seen = if *seen == 2 || is_in(&|at| codes[at][row]) { 2 } else { 1 };
                    }
                }
                Ok(seen)
            };
            let shares = self.rows.in_shares(of_share).into_iter().collect::<Result<Vec<_>>>()?;
            for side in 0..2 {
                // NULL comes last.
                let known = 0..values.len() - values.logical_null_count();
                let count = |least: u8| {
                    known.clone().filter(|&value| shares.iter().any(|seen| seen[value][side] >= least)).count() as f64
                };
                // The count may be scaled by a constant, which the whole shows. Its shares add up to it but for rounding.
                let scale = whole[side][term] / count(1).max(1.0);
                totals[side][term] = count(2) * if scale as f32 == 1.0 { 1.0 } else { scale };
            }
        }
        Ok(totals)
    }
}

/// The numerator and the denominator on each side.
pub(crate) fn totals(parts: &Parts) -> Sides {
    signed(parts).map(|sums| [sums.y, sums.n])
}
