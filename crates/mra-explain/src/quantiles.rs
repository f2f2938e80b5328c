//! A quantile as the metric. Two means stand for it:
//!
//! - Segments are chosen by their share of the rows in the tail beyond it, as in Firpo, Fortin and Lemieux (2009). Each side has its own
//!   quantile, so a change that is alike everywhere moves no share.
//! - Their effects are their parts in the change of the mean of the values, once those are clamped between the two sides' quantiles. That
//!   is the area between the two distribution functions there, and it is scaled to the change in the quantile.

use mra_cube::Block;

use crate::change::{Change, Metric};
use crate::method::{Sums, quotient};
use crate::reader::{added, rows_of};
use crate::{Error, Result};

/// How many bits of a value each pass over the rows settles.
const DIGIT_BITS: u32 = 11;

pub(crate) struct Quantiles {
    /// The population's, on each side.
    pub values: [f64; 2],
    /// Whether the tail is that of the greater values.
    is_upper: bool,
    /// How much of a row that equals the quantile is in the tail, so that both sides' tails have the same share of their rows.
    of_a_tie: [f64; 2],
    /// Whether the clamped values' mean has moved with the quantile. Interpolation between a few rows can move a quantile alone.
    has_moved: bool,
}

impl Quantiles {
    /// `None` if the metric is no quantile.
    pub fn of(change: &Change) -> Result<Option<Self>> {
        let Metric::Quantile(share) = change.metric else { return Ok(None) };
        let (share, values) = (f64::from_bits(share), change.quantiles(1, |block| vec![0; block.rows()])?[0]);
        let mut found = Self { values, is_upper: share >= 0.5, of_a_tie: [0.0; 2], has_moved: true };
        let add = |totals: &mut Vec<f64>, block: &Block| {
            for ((value, rows), side) in change.values_of(block).zip(change.sides_of(block)) {
                let Some(side) = side.map(usize::from) else { continue };
                let is_tie = value == values[side];
                let each = [1.0, found.in_tail(value, side), is_tie.into(), found.clamped(value, side), 0.0 * value];
                totals[5 * side..].iter_mut().zip(each).for_each(|(total, own)| *total += rows * own);
            }
        };
        let totals = added(change.rows.fold(vec![0.0; 10], add)?);
        let mut means = [0.0; 2];
        for (side, &[rows, beyond, ties, clamped, unfit]) in totals.as_chunks().0.iter().enumerate() {
            if unfit.is_nan() {
                return Err(Error::Input(
                    "metric: it has a value that is NaN or infinite; filter those rows out".into(),
                ));
            }
            found.of_a_tie[side] = quotient(share.min(1.0 - share) * rows - beyond, ties).clamp(0.0, 1.0);
            means[side] = clamped / rows;
        }
        found.has_moved = means[1] as f32 > means[0] as f32;
        Ok(Some(found))
    }

    #[inline]
    fn in_tail(&self, value: f64, side: usize) -> f64 {
        if value == self.values[side] {
            self.of_a_tie[side]
        } else {
            ((value > self.values[side]) == self.is_upper).into()
        }
    }

    /// How far it is on the way from the control side's quantile to the test side's, from 0 to 1.
    #[inline]
    fn clamped(&self, value: f64, side: usize) -> f64 {
        let [from, to] = self.values;
        if self.has_moved { quotient(value - from, to - from).clamp(0.0, 1.0) } else { side as f64 }
    }

    /// Each row's sums of the first of the two means, or of the second.
    pub fn sums_of(&self, change: &Change, block: &Block, quantity: usize, sides: &[Option<u8>]) -> Vec<Sums> {
        let of_row = |((value, rows), side): ((f64, f64), &Option<u8>)| {
            let side = usize::from(side.unwrap_or_default());
            Sums::of_equal_rows(
                rows,
                if quantity == 0 { self.in_tail(value, side) } else { self.clamped(value, side) },
                1.0,
            )
        };
        change.values_of(block).zip(sides).map(of_row).collect()
    }
}

/// Bits that are in the order of the values.
#[inline]
fn ordered_bits(value: f64) -> u64 {
    if value.is_sign_negative() { !value.to_bits() } else { value.to_bits() | 1 << 63 }
}

fn of_ordered_bits(bits: u64) -> f64 {
    f64::from_bits(if bits >> 63 == 1 { bits & !(1 << 63) } else { !bits })
}

impl Change<'_> {
    /// Each row's value, and how many rows it stands for, which is none if it is NULL.
    fn values_of(&self, block: &Block) -> impl Iterator<Item = (f64, f64)> + use<> {
        self.values[0]
            .map(|dimension| self.rows.floats(block, dimension))
            .unwrap_or_default()
            .into_iter()
            .zip(rows_of(block))
    }

    /// The exact quantile of each of `count` groups on each side, or NaN where it has no value. `groups` gives those of a block's rows.
    ///
    /// It is a radix selection of the two values beside each, so it holds none of the rows.
    pub(crate) fn quantiles(&self, count: usize, groups: impl Fn(&Block) -> Vec<u32> + Sync) -> Result<Vec<[f64; 2]>> {
        let Metric::Quantile(share) = self.metric else { return Ok(Vec::new()) };
        // For each group, side and neighbour: its bits so far, and its place among the rows that start with those.
        let (mut wanted, mut positions) = (vec![(0_u64, 0.0); 4 * count], vec![f64::NAN; 2 * count]);
        for known in (0..u64::BITS).step_by(DIGIT_BITS as usize) {
            let (mask, shift) = (!(u64::MAX >> known), u64::BITS.saturating_sub(known + DIGIT_BITS));
            let add = |counts: &mut Vec<f64>, block: &Block| {
                for (((value, rows), side), group) in self.values_of(block).zip(self.sides_of(block)).zip(groups(block))
                {
                    let (bits, Some(side)) = (ordered_bits(value), side) else { continue };
                    let first = 4 * group as usize + 2 * usize::from(side);
                    for at in (first..first + 2).filter(|&at| bits & mask == wanted[at].0) {
                        counts[at << DIGIT_BITS | ((bits & !mask) >> shift) as usize] += rows;
                    }
                }
            };
            let counts = added(self.rows.fold(vec![0.0; wanted.len() << DIGIT_BITS], add)?);
            for (at, ((bits, place), counts)) in wanted.iter_mut().zip(counts.chunks_exact(1 << DIGIT_BITS)).enumerate()
            {
                if known == 0 {
                    let rows = counts.iter().sum::<f64>();
                    positions[at / 2] = if rows > 0.0 { (rows - 1.0) * f64::from_bits(share) } else { f64::NAN };
                    *place = if at % 2 == 0 { positions[at / 2].floor() } else { positions[at / 2].ceil() };
                }
                for (digit, rows) in (0_u64..).zip(counts) {
                    if *place < *rows {
                        *bits |= digit << shift;
                        break;
                    }
                    *place -= rows;
                }
            }
        }
        let between = |at: usize| {
            let [low, high] = [0, 1].map(|neighbour| of_ordered_bits(wanted[2 * at + neighbour].0));
            low + (high - low) * positions[at].fract()
        };
        Ok((0..count).map(|group| [between(2 * group), between(2 * group + 1)]).collect())
    }
}
