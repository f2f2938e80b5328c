//! The narrow rows that a [screen](super::screen) works on, and the loops over them.

use rayon::prelude::*;

use super::layout::{Column, Layout};
use crate::arrays::counting_sort::BLOCK_ROWS;
use crate::pruning::row_value::MergedValue;

/// Stands for the deviation of a row whose value is NULL. It adds nothing to a sum, and no other row has it.
const NULL: f32 = -0.0;

#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    /// Its values, as a fraction in [`Radix`].
    position: u64,
    /// How many standard deviations it is above the mean.
    deviation: f32,
    /// Its place among the packed rows.
    pub number: u32,
}

impl Row {
    #[inline(always)]
    fn count_and_sum(self) -> [f64; 2] {
        [f64::from(u8::from(self.deviation.to_bits() != NULL.to_bits())), self.deviation.into()]
    }

    #[inline(always)]
    fn with_squares(self) -> [f64; 4] {
        let [count, sum] = self.count_and_sum();
        let [above, below] = [sum, -sum].map(|side| if side > 0.0 { side } else { 0.0 });
        [count, sum, above * above, below * below]
    }
}

/// Writes a row's values as the digits of a binary fraction in mixed radix, with the last column's first. One multiplication
/// then gives the row's cell in an array of any number of last columns.
pub(super) struct Radix {
    /// For each column, the combinations of its values and all later ones'. It ends in a 1.
    pub cells: Vec<u64>,
}

#[inline(always)]
fn whole_part(fraction: u64, factor: u64) -> usize {
    ((u128::from(fraction) * u128::from(factor)) >> 64) as usize
}

impl Radix {
    /// `None` if 64 bits cannot tell all the combinations apart.
    pub fn new(columns: &[Column]) -> Option<Self> {
        let mut cells = vec![1_u64; columns.len() + 1];
        for (at, column) in columns.iter().enumerate().rev() {
            cells[at] = cells[at + 1].checked_mul(column.items.len() as u64)?;
        }
        // Each digit is rounded up by less than one unit, and all of those must not reach the next combination.
        cells[0].checked_mul(columns.len() as u64).map(|_| Self { cells })
    }

    pub fn size(&self, column: usize) -> usize {
        (self.cells[column] / self.cells[column + 1]) as usize
    }

    /// Gives a row's value in `column`.
    pub fn reader(&self, column: usize) -> impl Fn(&Row) -> usize + Copy + use<> {
        let (later, size) = (self.cells[column + 1], self.size(column) as u64);
        move |row| whole_part(row.position.wrapping_mul(later), size)
    }

    /// The narrow form of `packed`, which are single rows of the input with these `columns`.
    pub fn rows(&self, packed: &[u64], layout: &Layout, columns: &[Column], score: &MergedValue) -> Vec<Row> {
        let worths = |(column, cells): (&Column, &u64)| {
            Vec::from_iter(
                (0..column.items.len() as u128).map(|value| (value << 64).div_ceil(u128::from(*cells)) as u64),
            )
        };
        let (worths, lanes) = (Vec::from_iter(columns.iter().zip(&self.cells).map(worths)), layout.row_lanes());
        let mut rows: Vec<Row> = rayon::iter::repeat_n(Row::default(), packed.len() / lanes.stride).collect();
        let blocks = rows.par_chunks_mut(BLOCK_ROWS).zip(packed.par_chunks(BLOCK_ROWS * lanes.stride));
        blocks.enumerate().for_each(|(block, (rows, packed))| {
            let packed = || packed.chunks_exact(lanes.stride);
            for ((row, packed), number) in rows.iter_mut().zip(packed()).zip(block * BLOCK_ROWS..) {
                let read = |place: usize| if place == 0 { 1.0 } else { f64::from_bits(packed[lanes.start + place]) };
                let is_null = score.count().map(read) == Some(0.0);
                (row.deviation, row.number) =
                    (if is_null { NULL } else { score.sum(read) as f32 + 0.0 }, number as u32);
            }
            for (Column { field, .. }, worths) in columns.iter().zip(&worths) {
                rows.iter_mut().zip(packed()).for_each(|(row, packed)| row.position += worths[field.get(packed)]);
            }
        });
        rows
    }

    /// The count and the sum of `rows` for each combination of the columns from `first` on.
    #[inline(never)]
    pub fn sum_cells(&self, rows: &[Row], first: usize, cells: &mut [[f64; 2]]) {
        let count = self.cells[first];
        rows.iter().for_each(|row| add(&mut cells[whole_part(row.position, count)], row.count_and_sum()));
    }

    /// Makes each column's value 0, which pruned values have, stand for all its values. The `cells` are then the whole cube.
    pub fn roll_up(&self, first: usize, cells: &mut [[f64; 2]]) {
        let mut step = 1;
        for size in (first..self.cells.len() - 1).map(|column| self.size(column)) {
            for block in cells.chunks_exact_mut(step * size) {
                let (all, each) = block.split_at_mut(step);
                each.chunks_exact(step).for_each(|own| all.iter_mut().zip(own).for_each(|(all, own)| add(all, *own)));
            }
            step *= size;
        }
    }

    /// For each value of `column`: the count, the sum, and the sums of the squares of the positive and the negative deviations.
    pub fn sum_values(&self, rows: &[Row], column: usize, sums: &mut [[f64; 4]]) {
        let (value_of, (fours, rest)) = (self.reader(column), rows.as_chunks::<4>());
        if fours.len() < 4 * sums.len() {
            return rows.iter().for_each(|row| add(&mut sums[value_of(row)], row.with_squares()));
        }
        // In four tables, so that a run of one value does not wait on one sum.
        let mut tables = vec![[[0.0; 4]; 4]; sums.len()];
        for four in fours {
            four.iter().zip(0..4).for_each(|(row, table)| add(&mut tables[value_of(row)][table], row.with_squares()));
        }
        rest.iter().for_each(|row| add(&mut sums[value_of(row)], row.with_squares()));
        sums.iter_mut().zip(tables).for_each(|(sums, four)| four.into_iter().for_each(|own| add(sums, own)));
    }
}

#[inline(always)]
pub(super) fn add<const LANES: usize>(sums: &mut [f64; LANES], more: [f64; LANES]) {
    *sums = std::array::from_fn(|lane| sums[lane] + more[lane]);
}

/// Whether any row is NULL, and the greatest magnitude of a deviation, which is NaN if any is.
pub(super) fn survey(rows: &[Row]) -> (bool, f64) {
    let of_row = |row: &Row| (row.deviation.to_bits() == NULL.to_bits(), row.deviation.abs().to_bits());
    let both = |a: (bool, u32), b: (bool, u32)| (a.0 | b.0, a.1.max(b.1));
    let blocks = rows.par_chunks(BLOCK_ROWS).map(|rows| rows.iter().map(of_row).fold((false, 0), both));
    let (has_nulls, bits) = blocks.reduce(|| (false, 0), both);
    (has_nulls, f32::from_bits(bits).into())
}
