//! The rows of a change, and their sums by cell.

use arrow::array::AsArray;
use mra_cube::{Block, CodedRows, Host, Recoding, Stopped, SumsByCodes};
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
    pub rows: CodedRows<'a>,
    /// How many those are. The next dimension is true on the test side.
    pub dimensions: usize,
    /// Whether the metric is a ratio, and not a sum.
    pub is_ratio: bool,
    /// For the numerator and the denominator, the dimension whose distinct values it counts, if it does. It is not ordered.
    pub counted: [Option<usize>; 2],
    /// The most cells that are weighed.
    pub most_cells: usize,
    /// Loads the searches of the lattice.
    pub host: &'a dyn Host,
    /// Is told of the regions that they evaluate, and can stop them.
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

/// How many products there are.
const PRODUCTS: usize = Term::PRODUCTS.len();

/// The sums of the positive part and of the negative part, from those of the [products](Term::PRODUCTS).
#[inline]
fn by_sign([rows, n, nn, y, yy, yn, below, below_squared, below_n]: [f64; PRODUCTS]) -> [Sums; 2] {
    [Sums { rows, n, nn, y, yy, yn }, Sums { rows, n, nn, y: below, yy: below_squared, yn: below_n }]
}

/// Sets one side of `parts` from the sums of the products.
#[inline]
fn set_side([positive, negative]: &mut Parts, side: Option<usize>, products: [f64; PRODUCTS]) {
    side.into_iter().for_each(|side| [positive[side], negative[side]] = by_sign(products));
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
    /// The side that each value of the dimension for it stands for, or `None` for neither.
    pub(crate) fn sides(&self) -> Vec<Option<usize>> {
        self.rows.values[self.dimensions].as_boolean().iter().map(|flag| flag.map(usize::from)).collect()
    }

    /// Each row's sums.
    pub(crate) fn parts_of_rows(&self, block: &Block) -> impl Iterator<Item = Parts> + use<> {
        let (products, sides): ([_; PRODUCTS], _) = (std::array::from_fn(|input| block.sums(input)), self.sides());
        block.positions(self.dimensions).into_iter().enumerate().map(move |(row, position)| {
            let mut parts = Parts::default();
            set_side(&mut parts, sides[position as usize], products.each_ref().map(|sums| sums[row]));
            parts
        })
    }

    /// The sums of each of `count` groups. `groups` gives those of a block's rows.
    pub(crate) fn parts_by(&self, count: usize, groups: impl Fn(&Block) -> Vec<u32> + Sync) -> Result<Vec<Parts>> {
        let sides = self.sides();
        let by_side = |block: &Block| {
            let mut groups = groups(block);
            groups.iter_mut().zip(block.positions(self.dimensions)).for_each(|(group, at)| *group += at * count as u32);
            groups
        };
        let (sums, mut parts) =
            (self.rows.sums_by(PRODUCTS, sides.len() * count, by_side)?, vec![Parts::default(); count]);
        for (at, products) in sums.as_chunks().0.iter().enumerate() {
            set_side(&mut parts[at % count], sides[at / count], *products);
        }
        Ok(parts)
    }

    /// The sums of all the rows. `None` if there are none.
    pub(crate) fn whole(&self) -> Result<Option<Parts>> {
        let whole = self.parts_by(1, |block| vec![0; block.rows()])?[0];
        let refuse = |reason: &str| Err(Error::Input(reason.into()));
        match signed(&whole) {
            _ if self.rows.is_empty() => Ok(None),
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
        let (sides, with_side) = (self.sides(), [recodings, &[self.rows.whole(self.dimensions)]].concat());
        let found = self.rows.sums_by_codes(&with_side, PRODUCTS, most.saturating_mul(sides.len()))?;
        let Some(SumsByCodes { codes: by_side, sums }) = found else { return Ok(None) };
        let (by_side, positions) = (&by_side[..recodings.len()], &by_side[recodings.len()]);
        let (mut codes, mut parts) = (vec![Vec::new(); recodings.len()], Vec::new());
        for (at, products) in sums.as_chunks().0.iter().enumerate() {
            if at == 0 || by_side.iter().any(|codes| codes[at] != codes[at - 1]) {
                codes.iter_mut().zip(by_side).for_each(|(codes, own)| codes.push(own[at]));
                parts.push(Parts::default());
            }
            parts.last_mut().into_iter().for_each(|cell| set_side(cell, sides[positions[at] as usize], *products));
        }
        if parts.len() > most {
            return Ok(None);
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
}

/// The numerator and the denominator on each side.
pub(crate) fn totals(parts: &Parts) -> Sides {
    signed(parts).map(|sums| [sums.y, sums.n])
}
