//! Brings together the rows that are equal in some columns.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, DictionaryArray, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::DataType;
use hashbrown::HashMap;

use crate::coding::coder::Coder;
use crate::coding::codes::{Codes, with_codes};
use crate::{Result, Threads};

/// Takes some columns a batch at a time, and keeps only their codes.
pub struct Grouper {
    coders: Vec<Coder>,
    /// For each column, the codes of each batch.
    codes: Vec<Vec<Codes>>,
    rows: usize,
}

impl Grouper {
    /// For columns of these types, of which there is at least one.
    pub fn new<'a>(types: impl Iterator<Item = &'a DataType>) -> Self {
        let coders = Vec::from_iter(types.map(Coder::new));
        Self { codes: coders.iter().map(|_| Vec::new()).collect(), coders, rows: 0 }
    }

    /// How many rows it has taken.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Adds a batch. All of them together may have under 2^32 rows.
    pub fn push(&mut self, columns: &[ArrayRef]) -> Result<()> {
        for ((coder, codes), column) in self.coders.iter_mut().zip(&mut self.codes).zip(columns) {
            codes.push(coder.encode_narrow(column)?);
        }
        self.rows += columns[0].len();
        Ok(())
    }

    /// Adds several batches, with a thread for each column.
    pub fn push_all(&mut self, batches: &[Vec<ArrayRef>], threads: &Threads) -> Result<()> {
        self.rows += batches.iter().map(|columns| columns[0].len()).sum::<usize>();
        let columns = self.coders.iter_mut().zip(&mut self.codes).enumerate();
        let each = threads.map(columns, |(at, (coder, codes))| {
            batches.iter().try_for_each(|columns| coder.encode_narrow(&columns[at]).map(|batch| codes.push(batch)))
        });
        each.into_iter().collect()
    }

    /// The rows' groups.
    pub fn into_groups(self) -> GroupedRows {
        let (mut of_row, limit) = self.groups();
        GroupedRows { groups: renumber(&mut of_row, limit).len(), of_row }
    }

    /// The rows' groups, and the columns with a row for each group. Those are dictionaries, of which every entry is used.
    pub fn finish(self) -> Result<(GroupedRows, Vec<ArrayRef>)> {
        let (mut of_row, limit) = self.groups();
        let firsts = renumber(&mut of_row, limit);
        let column = |(coder, batches): (&Coder, &Vec<Codes>)| {
            let (mut found, mut start) = (Vec::with_capacity(firsts.len()), 0);
            for batch in batches {
                let (end, later) = (start + batch.len(), &firsts[found.len()..]);
                let rows = &later[..later.partition_point(|&row| row < end)];
                let rows = Vec::from_iter(rows.iter().map(|row| (row - start) as u32));
                with_codes!(batch.take(&rows), |codes| found.extend(codes.map(|code| code as u32)));
                start = end;
            }
            let values = coder.finish()?;
            // Arrow's casts look for NULL in the keys alone.
            let is_valid =
                |nulls: NullBuffer| BooleanBuffer::collect_bool(found.len(), |at| nulls.is_valid(found[at] as usize));
            let nulls = values.logical_nulls().map(is_valid).map(NullBuffer::new);
            Ok(Arc::new(DictionaryArray::try_new(UInt32Array::new(found.into(), nulls), values)?) as ArrayRef)
        };
        let columns = self.coders.iter().zip(&self.codes).map(column).collect::<Result<_>>()?;
        Ok((GroupedRows { of_row, groups: firsts.len() }, columns))
    }

    /// A number for each row that is equal for equal rows, and a limit on those numbers.
    fn groups(&self) -> (Vec<u32>, usize) {
        let (mut groups, mut count, mut first) = (vec![0_u32; self.rows], 1, 0);
        let most = (2 * self.rows).min(u32::MAX as usize);
        for (column, (coder, batches)) in self.coders.iter().zip(&self.codes).enumerate() {
            if count * coder.len() > most {
                self.append_digits(&mut groups, first..column);
                (count, first) = (renumber(&mut groups, count).len(), column);
            }
            if count * coder.len() <= most {
                count *= coder.len();
                continue;
            }
            let (mut rest, mut numbers) = (groups.iter_mut(), HashMap::new());
            for codes in batches {
                with_codes!(codes, |codes| for (code, group) in codes.zip(&mut rest) {
                    let next = numbers.len() as u32;
                    *group = *numbers.entry((*group, code as u32)).or_insert(next);
                });
            }
            (count, first) = (numbers.len(), column + 1);
        }
        self.append_digits(&mut groups, first..self.coders.len());
        (groups, count)
    }

    /// Appends the codes of some `columns` to each row's number, a batch at a time, so that the numbers stay in the cache.
    fn append_digits(&self, mut groups: &mut [u32], columns: Range<usize>) {
        for (batch, codes) in self.codes[0].iter().enumerate() {
            let groups = groups.split_off_mut(..codes.len()).unwrap_or_default();
            for column in columns.clone() {
                let values = self.coders[column].len() as u32;
                with_codes!(&self.codes[column][batch], |codes| {
                    groups.iter_mut().zip(codes).for_each(|(group, code)| *group = *group * values + code as u32)
                });
            }
        }
    }
}

/// Numbers the groups, which are below `limit`, in the order of their first rows. Returns those rows.
fn renumber(groups: &mut [u32], limit: usize) -> Vec<usize> {
    // One more than the number, so that zeroed memory means none.
    let (mut numbers, mut firsts) = (vec![0_u32; limit], Vec::new());
    for (row, group) in groups.iter_mut().enumerate() {
        let number = &mut numbers[*group as usize];
        if *number == 0 {
            firsts.push(row);
            *number = firsts.len() as u32;
        }
        *group = *number - 1;
    }
    firsts
}

/// Rows that each belong to a group.
pub struct GroupedRows {
    /// The group of each row.
    pub of_row: Vec<u32>,
    /// How many groups there are.
    pub groups: usize,
}

/// The rows of each group, cut into runs.
pub struct Runs {
    /// The rows, run after run.
    pub order: UInt32Array,
    /// How many rows each run has.
    pub lengths: Vec<usize>,
    /// The group of each run.
    pub groups: UInt32Array,
}

impl GroupedRows {
    /// Which rows are in the `wanted` groups, and those rows' groups.
    pub fn filter(&self, wanted: &[bool]) -> (BooleanArray, Self) {
        let mask = BooleanBuffer::collect_bool(self.of_row.len(), |row| wanted[self.of_row[row] as usize]);
        let of_row = mask.set_indices().map(|row| self.of_row[row]).collect();
        (mask.into(), Self { of_row, groups: self.groups })
    }

    /// Some of the `eligible` groups, which between them meet every group of `other` that any of those does. Both are of the same rows.
    pub fn covering(&self, other: &Self, eligible: &[bool]) -> Vec<u32> {
        let (mut is_met, mut chosen) = (vec![false; other.groups], Vec::new());
        for (&group, &met) in self.of_row.iter().zip(&other.of_row) {
            if !is_met[met as usize] && eligible[group as usize] {
                is_met[met as usize] = true;
                chosen.push(group);
                if chosen.len() == other.groups {
                    break;
                }
            }
        }
        chosen
    }

    /// Runs of at most `longest` rows, which keep their order.
    pub fn runs(&self, longest: usize) -> Runs {
        let (mut starts, mut order) = (vec![0_u32; self.groups], vec![0; self.of_row.len()]);
        self.of_row.iter().for_each(|&group| starts[group as usize] += 1);
        let cut = |(&rows, group): (&u32, u32)| {
            (0..rows as usize).step_by(longest).map(move |done| (longest.min(rows as usize - done), group))
        };
        let (lengths, groups): (Vec<usize>, Vec<u32>) = starts.iter().zip(0..).flat_map(cut).unzip();
        starts.iter_mut().fold(0, |start, rows| start + std::mem::replace(rows, start));
        for (&group, row) in self.of_row.iter().zip(0..) {
            order[starts[group as usize] as usize] = row;
            starts[group as usize] += 1;
        }
        Runs { order: order.into(), lengths, groups: groups.into() }
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, Int64Array, StructArray};
    use arrow::compute::{cast, take};
    use arrow::datatypes::{Field, Int64Type};
    use rand::prelude::*;

    use super::*;

    #[test]
    fn groups_are_filtered_and_cover_others() {
        let grouped = GroupedRows { of_row: vec![0, 1, 2, 1, 0, 3], groups: 4 };
        let (mask, kept) = grouped.filter(&[true, false, false, true]);
        assert_eq!((Vec::from_iter(mask.values().set_indices()), kept.of_row), (vec![0, 4, 5], vec![0, 0, 3]));
        let days = GroupedRows { of_row: vec![0, 0, 0, 1, 2, 1], groups: 3 };
        assert_eq!(grouped.covering(&days, &[false, false, true, true]), [2, 3]);
    }

    #[test]
    fn the_columns_of_groups_can_be_decoded_and_grouped_again() {
        let numbers: ArrayRef = Arc::new(Int64Array::from(vec![Some(7), None, Some(7), Some(0), None]));
        let nulls = numbers.logical_nulls();
        let field = Field::new("x", DataType::Int64, true);
        let structs = Arc::new(StructArray::new(vec![field].into(), vec![numbers.clone()], nulls)) as ArrayRef;
        let types = [DataType::Utf8, DataType::Utf8View, DataType::Boolean, DataType::new_list(DataType::Int64, true)];
        for column in types.iter().map(|data_type| cast(&numbers, data_type).unwrap()).chain([structs]) {
            let group = |batches: &[ArrayRef]| {
                let mut grouper = Grouper::new([column.data_type()].into_iter());
                batches.iter().for_each(|batch| grouper.push(std::slice::from_ref(batch)).unwrap());
                grouper.finish().map(|(grouped, mut columns)| (grouped.of_row, columns.remove(0))).unwrap()
            };
            let (of_row, coded) = group(&[column.slice(0, 2), column.slice(2, 3)]);
            assert_eq!(&take(&crate::decoded(&coded).unwrap(), &UInt32Array::from(of_row), None).unwrap(), &column);
            let batches = [coded.slice(0, 0), coded, column.clone()];
            assert_eq!(group(&batches).0, [0, 1, 2, 0, 1, 0, 2, 1]);
            let mut at_once = Grouper::new([column.data_type()].into_iter());
            at_once.push_all(&batches.clone().map(|batch| vec![batch]), &Threads::new(2).unwrap()).unwrap();
            assert_eq!(at_once.into_groups().of_row, group(&batches).0);
        }
    }

    #[test]
    fn every_row_is_in_one_run_of_its_own_values() {
        let mut rng = StdRng::seed_from_u64(1);
        for (values, longest) in [(2, 7), (5, 1000), (400, 3)] {
            let rows: Vec<[Option<i64>; 3]> =
                (0..500).map(|_| [(); 3].map(|()| rng.random_bool(0.9).then(|| rng.random_range(0..values)))).collect();
            let mut grouper = Grouper::new(vec![DataType::Int64; 3].iter());
            for batch in rows.chunks(170) {
                grouper
                    .push(
                        &[0, 1, 2]
                            .map(|at| Arc::new(Int64Array::from_iter(batch.iter().map(|row| row[at]))) as ArrayRef),
                    )
                    .unwrap();
            }
            let (grouped, columns) = grouper.finish().unwrap();
            let columns = Vec::from_iter(columns.iter().map(|column| crate::decoded(column).unwrap()));
            let Runs { order, lengths, groups } = grouped.runs(longest);
            let value = |at: usize, run: usize| {
                columns[at].as_primitive::<Int64Type>().iter().nth(groups.value(run) as usize).unwrap()
            };
            let mut found = vec![None; rows.len()];
            let run_of_each = lengths.iter().enumerate().flat_map(|(run, &length)| std::iter::repeat_n(run, length));
            order
                .values()
                .iter()
                .zip(run_of_each)
                .for_each(|(&row, run)| found[row as usize] = Some([0, 1, 2].map(|at| value(at, run))));
            assert_eq!(found, Vec::from_iter(rows.iter().copied().map(Some)));
            let mut sorted = rows.clone();
            sorted.sort();
            assert_eq!(
                lengths.len(),
                sorted.chunk_by(|a, b| a == b).map(|equal| equal.len().div_ceil(longest)).sum::<usize>()
            );
        }
    }
}
