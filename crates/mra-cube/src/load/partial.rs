//! A loader's rows as *partial aggregates*: Arrow columns that can be stored or sent, and loaded again.
//!
//! The columns are the dimensions, the key if there is one, the inputs that have a distinct
//! count or quantiles, and then the lanes. They hold values and not codes, so any loader of the same
//! [`Spec`] can read them.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::UInt64Type;

use crate::coding::coder::Coder;
use crate::coding::codes::with_codes;
use crate::load::merge::Merger;
use crate::state::chunk::Chunk;
use crate::state::lanes::LaneValues;
use crate::state::units::rows_by_hash;
use crate::{Aggregate, Loader, Result, Spec};

const CHUNK_ROWS: usize = 8192;

impl Spec {
    /// The number of columns in a batch of partial aggregates.
    pub fn partial_width(&self) -> usize {
        self.coded_types().len() + self.lanes().len()
    }

    /// Where the key is among those columns, if there is one. Several keys are one struct.
    pub fn partial_key(&self) -> Option<usize> {
        (!self.keys.is_empty()).then_some(self.dimensions.len())
    }

    /// The key columns, from that one.
    pub fn keys_in(&self, key: Option<&ArrayRef>) -> Vec<ArrayRef> {
        match key {
            Some(several) if self.keys.len() > 1 => several.as_struct().columns().to_vec(),
            one => Vec::from_iter(one.cloned()),
        }
    }

    /// Each input that has a distinct count or quantiles, and where its values are.
    pub fn partial_values(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        self.distinct().into_iter().zip(self.dimensions.len() + usize::from(self.partial_key().is_some())..)
    }

    /// Where the number of input rows is that each partial aggregate stands for.
    pub fn partial_row_counts(&self) -> usize {
        self.coded_types().len()
    }

    /// The same with a count in place of each distinct count and quantile. Its partial aggregates lack just their values.
    pub fn without_values(&self) -> Self {
        let counted = |&aggregate: &Aggregate| aggregate.ranked_input().map_or(aggregate, Aggregate::Count);
        Self { aggregates: self.aggregates.iter().map(counted).collect(), ..self.clone() }
    }
}

impl Loader {
    /// Merges the rows that have the same codes. The rows lose their numbers, so this is not for a [`Spec`] that tracks
    /// them.
    pub fn merge_duplicates(&mut self) {
        self.keep_exact(self.weight());
        let mut merger = Merger::new(self, &Vec::from_iter(0..self.coders.len()));
        self.take_chunks().iter().for_each(|chunk| merger.add(chunk, None));
        merger.filled().chunks(CHUNK_ROWS).for_each(|groups| self.add(merger.chunk(groups)));
    }

    /// The rows as batches of partial aggregates: one for each batch that was added, unless duplicates were merged.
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

/// Hash-partitions rows among files. `seen` keeps the first two distinct hashes of each file.
pub fn split_by_hash(hashes: &[u64], seen: &mut [Vec<u64>]) -> Vec<Vec<u32>> {
    let members = rows_by_hash(hashes, None, seen.len());
    for (seen, rows) in seen.iter_mut().zip(&members) {
        for &row in rows {
            if seen.len() < 2 && seen.first() != Some(&hashes[row as usize]) {
                seen.push(hashes[row as usize]);
            }
        }
    }
    members
}
