//! Adds up the rows of each unit within each group, in whatever order they come.

use arrow::array::ArrayRef;
use arrow::buffer::NullBuffer;
use hashbrown::{HashMap, HashSet};

use crate::Result;
use crate::coding::coder::Coder;

/// A total and its rounding error once `value` is added, by Kahan's (1965) method. A plain sum's error grows with a unit's
/// rows, and would pass for spread where all the values are equal.
#[inline(always)]
pub(super) fn add_compensated([total, error]: [f64; 2], value: f64) -> [f64; 2] {
    let addend = value - error;
    let sum = total + addend;
    [sum, (sum - total) - addend]
}

/// Columns with one row for each unit of each group.
pub struct UnitTotals {
    coder: Coder,
    /// The row of each group's unit, by the unit's code.
    known: HashMap<(u32, u32), u32>,
    /// How many of the columns are added up. The others are the same throughout a unit.
    summed: usize,
    /// The totals.
    pub columns: Vec<Vec<f64>>,
    /// The rounding errors of those that are added up, one row after another.
    errors: Vec<f64>,
    /// Each row's number, and its group.
    pub rows: Vec<(u32, u32)>,
}

impl UnitTotals {
    /// Totals of no rows, for units of this type.
    pub fn new(units: &arrow::datatypes::DataType, columns: usize, summed: usize) -> Self {
        Self {
            coder: Coder::new(units),
            known: HashMap::new(),
            summed,
            columns: vec![Vec::new(); columns],
            errors: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Adds each of `rows`, a row of `units` and `columns` with its group. A row whose unit is NULL is a unit by itself.
    pub fn add(&mut self, units: &ArrayRef, columns: &[&[f64]], rows: &[(u32, u32)]) -> Result<()> {
        let (codes, nulls) = (self.coder.encode(units)?, units.logical_nulls());
        for &(row, group) in rows {
            let (row, next) = (row as usize, self.rows.len() as u32);
            let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
            let unit = if is_null { next } else { *self.known.entry((group, codes[row])).or_insert(next) };
            if unit == next {
                self.rows.push((unit, group));
                self.columns.iter_mut().zip(columns).for_each(|(totals, column)| totals.push(column[row]));
                self.errors.resize(self.rows.len() * self.summed, 0.0);
            } else {
                let errors = &mut self.errors[unit as usize * self.summed..][..self.summed];
                for ((totals, error), column) in self.columns.iter_mut().zip(errors).zip(columns) {
                    [totals[unit as usize], *error] = add_compensated([totals[unit as usize], *error], column[row]);
                }
            }
        }
        Ok(())
    }

    /// Whether some unit is in several groups.
    pub fn spans_groups(&self) -> bool {
        let mut seen = HashSet::new();
        !self.known.keys().all(|&(_, unit)| seen.insert(unit))
    }

    /// The bytes that it holds.
    pub fn memory_size(&self) -> usize {
        let numbers = self.rows.capacity() * (1 + self.columns.len()) + self.errors.capacity();
        self.coder.memory_size() + self.known.allocation_size() + 8 * numbers
    }
}

/// The rows that are valid, each with its group.
pub fn valid_rows(groups: &[usize], valid: Option<&NullBuffer>) -> Vec<(u32, u32)> {
    let with_group = |row: usize| (row as u32, groups[row] as u32);
    match valid {
        Some(valid) => valid.valid_indices().map(with_group).collect(),
        None => (0..groups.len()).map(with_group).collect(),
    }
}

/// Divides the rows that are valid among so many `parts`, by their `hashes`.
pub fn rows_by_hash(hashes: &[u64], valid: Option<&NullBuffer>, parts: usize) -> Vec<Vec<u32>> {
    let mut members = Vec::from_iter((0..parts).map(|_| Vec::with_capacity(2 * hashes.len() / parts)));
    // The hash is mixed again, since a table within the part may use its bits too.
    let part_of = |hash: u64| (((hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) * parts as u64) >> 32) as usize;
    let mut add = |row: usize| members[part_of(hashes[row])].push(row as u32);
    match valid {
        Some(valid) => valid.valid_indices().for_each(&mut add),
        None => (0..hashes.len()).for_each(&mut add),
    }
    members
}

/// Each of `rows` with its group.
pub fn with_groups(rows: &[u32], groups: &[usize]) -> Vec<(u32, u32)> {
    rows.iter().zip(groups).map(|(&row, &group)| (row, group as u32)).collect()
}

/// Adds each of `rows`, a row of `values` with its group, to that group's total.
pub fn add_to_totals(totals: &mut [f64], values: &[f64], rows: &[(u32, u32)]) {
    rows.iter().for_each(|&(row, group)| totals[group as usize] += values[row as usize]);
}

/// Replaces each of `rows`, a row of `values` with its group, by that group's total.
pub fn replace_by_totals(values: &mut [f64], totals: &[f64], rows: &[(u32, u32)]) {
    rows.iter().for_each(|&(row, group)| values[row as usize] = totals[group as usize]);
}
