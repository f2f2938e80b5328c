//! Brings together the rows that are equal in some columns.

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use hashbrown::HashMap;

use crate::Result;
use crate::coder::Coder;
use crate::loader::{Codes, with_codes};

/// Takes some columns a batch at a time, and keeps only their codes.
pub struct Runs {
    coders: Vec<Coder>,
    /// For each column, the codes of each batch.
    codes: Vec<Vec<Codes>>,
    /// The first row of each batch.
    starts: Vec<usize>,
    rows: usize,
}

impl Runs {
    /// For columns of these types, of which there is at least one.
    pub fn new<'a>(types: impl Iterator<Item = &'a DataType>) -> Self {
        let coders = Vec::from_iter(types.map(Coder::new));
        Self { codes: coders.iter().map(|_| Vec::new()).collect(), coders, starts: Vec::new(), rows: 0 }
    }

    /// How many rows it has taken.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Adds a batch. All of them together may have under 2^32 rows.
    pub fn push(&mut self, columns: &[ArrayRef]) -> Result<()> {
        for ((coder, codes), column) in self.coders.iter_mut().zip(&mut self.codes).zip(columns) {
            codes.push(Codes::collect(coder.encode(column)?.into_iter(), coder.len()));
        }
        self.starts.push(self.rows);
        self.rows += columns[0].len();
        Ok(())
    }

    /// Cuts the equal rows into runs of at most `longest`, and keeps their order. Gives the row numbers run after run, each
    /// run's length, and the columns with a row for each run.
    pub fn finish(self, longest: usize) -> Result<(UInt32Array, Vec<usize>, Vec<ArrayRef>)> {
        let (groups, count) = self.groups();
        let (mut starts, mut order) = (vec![0_u32; count], vec![0; self.rows]);
        groups.iter().for_each(|&group| starts[group as usize] += 1);
        let cut = |&rows: &u32| (0..rows as usize).step_by(longest).map(move |done| longest.min(rows as usize - done));
        let lengths = Vec::from_iter(starts.iter().flat_map(cut));
        starts.iter_mut().fold(0, |start, rows| start + std::mem::replace(rows, start));
        for (&group, row) in groups.iter().zip(0..) {
            order[starts[group as usize] as usize] = row;
            starts[group as usize] += 1;
        }
        drop(groups);
        let firsts =
            lengths.iter().scan(0, |start, length| Some(order[std::mem::replace(start, *start + length)] as usize));
        let in_batch = |row: usize| {
            let batch = self.starts.partition_point(|&start| start <= row) - 1;
            (batch, row - self.starts[batch])
        };
        let firsts = Vec::from_iter(firsts.map(in_batch));
        let column = |(coder, batches): (&Coder, &Vec<Codes>)| {
            let code = |&(batch, row): &(usize, usize)| {
                with_codes!(&batches[batch], row..=row, |codes| codes.sum::<usize>() as u32)
            };
            take(&coder.finish()?, &UInt32Array::from_iter_values(firsts.iter().map(code)), None)
        };
        let columns = self.coders.iter().zip(&self.codes).map(column).collect::<Result<_>>()?;
        Ok((order.into(), lengths, columns))
    }

    /// A number for each row that is equal for equal rows, and a limit on those numbers.
    fn groups(&self) -> (Vec<u32>, usize) {
        let (mut groups, mut count) = (vec![0_u32; self.rows], 1);
        for (coder, batches) in self.coders.iter().zip(&self.codes) {
            let most = (2 * self.rows).min(u32::MAX as usize);
            if count * coder.len() > most {
                count = renumber(&mut groups, count);
            }
            let (mut rest, mut numbers, is_dense) = (groups.iter_mut(), HashMap::new(), count * coder.len() <= most);
            for codes in batches {
                with_codes!(codes, |codes| codes.zip(&mut rest).for_each(|(code, group)| {
                    let (joint, next) = (*group as usize * coder.len() + code, numbers.len() as u32);
                    *group = if is_dense { joint as u32 } else { *numbers.entry(joint).or_insert(next) };
                }));
            }
            count = if is_dense { count * coder.len() } else { numbers.len() };
        }
        (groups, count)
    }
}

/// Numbers the groups, which are below `limit`, without gaps. Returns how many there are.
fn renumber(groups: &mut [u32], limit: usize) -> usize {
    let mut numbers = vec![0_u32; limit];
    groups.iter().for_each(|&group| numbers[group as usize] = 1);
    let count = numbers.iter_mut().fold(0, |count, number| count + std::mem::replace(number, count));
    groups.iter_mut().for_each(|group| *group = numbers[*group as usize]);
    count as usize
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{AsArray, Int64Array};
    use arrow::datatypes::Int64Type;
    use rand::prelude::*;

    use super::*;

    #[test]
    fn every_row_is_in_one_run_of_its_own_values() {
        let mut rng = StdRng::seed_from_u64(1);
        for (values, longest) in [(2, 7), (5, 1000), (400, 3)] {
            let rows: Vec<[Option<i64>; 3]> =
                (0..500).map(|_| [(); 3].map(|()| rng.random_bool(0.9).then(|| rng.random_range(0..values)))).collect();
            let mut runs = Runs::new(vec![DataType::Int64; 3].iter());
            for batch in rows.chunks(170) {
                runs.push(
                    &[0, 1, 2].map(|at| Arc::new(Int64Array::from_iter(batch.iter().map(|row| row[at]))) as ArrayRef),
                )
                .unwrap();
            }
            let (order, lengths, columns) = runs.finish(longest).unwrap();
            let value = |at: usize, run: usize| columns[at].as_primitive::<Int64Type>().iter().nth(run).unwrap();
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
