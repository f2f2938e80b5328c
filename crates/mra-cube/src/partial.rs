//! A loader's rows as *partial aggregates*: Arrow columns that can be stored or sent, and loaded again.
//!
//! The columns are the dimensions, the key if there is one, the inputs whose distinct values are
//! counted, and then the lanes. They hold values and not codes, so any loader of the same
//! [`Spec`] can read them.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::UInt64Type;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::coder::Coder;
use crate::lanes::{LaneValues, Mixed};
use crate::loader::{Chunk, Codes, with_codes};
use crate::{Loader, Result, Spec};

const CHUNK_ROWS: usize = 8192;

impl Spec {
    /// How many columns its partial aggregates have.
    pub fn partial_width(&self) -> usize {
        self.coded_types().len() + self.lanes().len()
    }

    /// The key columns of a batch of partial aggregates.
    pub fn partial_keys(&self, columns: &[ArrayRef]) -> Vec<ArrayRef> {
        match self.keys.len() {
            0 => Vec::new(),
            1 => vec![Arc::clone(&columns[self.dimensions.len()])],
            _ => columns[self.dimensions.len()].as_struct().columns().to_vec(),
        }
    }
}

impl Loader {
    /// Makes one row of those that have the same codes. The rows lose their numbers, so this is
    /// not for a [`Spec`] that tracks them.
    pub fn merge_duplicates(&mut self) {
        let (columns, hasher) = (self.coders.len(), RandomState::default());
        let shape = Mixed::of(&self.lanes);
        let (mut table, mut distinct): (HashTable<u32>, Vec<u32>) = Default::default();
        let mut lanes = vec![Vec::new(); shape.width];
        for chunk in self.take_chunks() {
            let mut tuples = vec![0; chunk.rows * columns];
            for (column, codes) in chunk.codes.iter().enumerate() {
                let places = tuples.iter_mut().skip(column).step_by(columns);
                with_codes!(codes, |codes| places.zip(codes).for_each(|(place, code)| *place = code as u32));
            }
            let group_of = |row: usize| {
                let (tuple, next) = (&tuples[row * columns..][..columns], table.len() as u32);
                let known = |group: &u32| &distinct[*group as usize * columns..][..columns];
                let entry =
                    table.entry(hasher.hash_one(tuple), |own| known(own) == tuple, |own| hasher.hash_one(known(own)));
                let group = *entry.or_insert(next).get();
                if group == next {
                    distinct.extend_from_slice(tuple);
                }
                group as usize
            };
            let groups: Vec<usize> = (0..chunk.rows).map(group_of).collect();
            for (place, (merged, values)) in lanes.iter_mut().zip(&chunk.lanes).enumerate() {
                if *values != LaneValues::Zeros {
                    merged.resize(table.len(), 0);
                    values.zip(groups.iter(), |&group, word| shape.fold_lane(place, &mut merged[group], word));
                }
            }
        }
        let count = std::mem::take(&mut table).len();
        for start in (0..count).step_by(CHUNK_ROWS) {
            let rows = start..count.min(start + CHUNK_ROWS);
            let codes = |(column, coder): (usize, &Coder)| {
                Codes::new(rows.clone().map(|row| distinct[row * columns + column]).collect(), coder.len())
            };
            let words = |merged: &Vec<u64>| {
                LaneValues::of(rows.clone().map(|row| merged.get(row).copied().unwrap_or(0)).collect())
            };
            let codes = self.coders.iter().enumerate().map(codes).collect();
            self.add(Chunk { rows: rows.len(), codes, lanes: lanes.iter().map(words).collect() });
        }
    }

    /// Its rows as batches of partial aggregates: one for each batch that was added, unless duplicates were merged.
    pub fn into_partials(mut self) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>>> {
        let dictionaries: Vec<ArrayRef> = self.coders.iter().map(Coder::finish).collect::<Result<_>>()?;
        Ok(self.take_chunks().into_iter().map(move |Chunk { rows, codes, lanes }| {
            let values = codes.iter().zip(&dictionaries).map(|(codes, values)| {
                let codes = with_codes!(codes, |codes| UInt32Array::from_iter_values(codes.map(|code| code as u32)));
                take(values, &codes, None)
            });
            let words =
                lanes.into_iter().map(|lane| Ok(Arc::new(UInt64Array::from(lane.into_words(rows))) as ArrayRef));
            values.chain(words).collect()
        }))
    }

    /// Adds a batch of partial aggregates.
    pub fn push_partial(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let (values, lanes) = columns.split_at(self.coders.len());
        let words = |lane: &ArrayRef| LaneValues::of(lane.as_primitive::<UInt64Type>().values().to_vec());
        let codes = self.encode(values.iter())?;
        self.add(Chunk { rows: lanes[0].len(), codes, lanes: lanes.iter().map(words).collect() });
        Ok(())
    }
}
