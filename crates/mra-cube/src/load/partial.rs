//! A loader's rows as *partial aggregates*: Arrow columns that are spilled or sent, and loaded again.
//!
//! The columns are the dimensions, the key if there is one, the inputs that have a distinct count or quantiles, and then the
//! lanes. They hold values and not codes, so any loader of the same [`Spec`] can read them. A spill file has one schema, and so
//! plain values and 64-bit words. A message has its own, and each of its columns is [narrowed](super::narrow).

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, NullArray, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::DataType;

use super::narrow::{codes_of, indices, lane_of};
use crate::coding::coder::Coder;
use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneValues};
use crate::state::units::rows_by_hash;
use crate::{Aggregate, Loader, Result, Spec, Threads};

impl Spec {
    /// The number of columns in a batch of partial aggregates.
    pub fn partial_width(&self) -> usize {
        self.partial_lanes_start() + self.lanes().len()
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

    /// Each input that has a distinct count or quantiles, where its values are, and where it says how many rows have each.
    pub fn partial_values(&self) -> impl Iterator<Item = (usize, [usize; 2])> {
        let first = self.dimensions.len() + usize::from(self.partial_key().is_some());
        let counts = |input: usize| self.partial_lanes_start() + self.position_of(Lane::Valid(input));
        self.distinct().into_iter().zip(first..).map(move |(input, values)| (input, [values, counts(input)]))
    }

    /// Where the sum of an input of floats is, as their bits.
    pub fn partial_sum(&self, input: usize) -> usize {
        self.partial_lanes_start() + self.position_of(Lane::Sum { input, limb: 0 })
    }

    /// Where the lanes start.
    pub fn partial_lanes_start(&self) -> usize {
        self.coded_types().len()
    }

    /// The same with a count in place of each distinct count and quantile. Its partial aggregates lack just their values.
    pub fn without_values(&self) -> Self {
        let counted = |&aggregate: &Aggregate| aggregate.ranked_input().map_or(aggregate, Aggregate::Count);
        Self { aggregates: self.aggregates.iter().map(counted).collect(), ..self.clone() }
    }

    /// Some partial aggregates, with only the values of these `dimensions`.
    pub fn partials_keeping(&self, dimensions: &[usize], mut columns: Vec<ArrayRef>) -> Vec<ArrayRef> {
        let nothing: ArrayRef = Arc::new(NullArray::new(columns[self.partial_lanes_start()].len()));
        let dropped = (0..self.dimensions.len()).filter(|dimension| !dimensions.contains(dimension));
        dropped.for_each(|dimension| columns[dimension] = Arc::clone(&nothing));
        columns
    }

    /// The same for rows in which only these `dimensions` have kept their values.
    pub fn keeping(&self, dimensions: &[usize]) -> Self {
        let type_of =
            |(at, own): (usize, &DataType)| if dimensions.contains(&at) { own.clone() } else { DataType::Null };
        Self { dimensions: self.dimensions.iter().enumerate().map(type_of).collect(), ..self.clone() }
    }
}

impl Loader {
    /// The rows as batches of partial aggregates: one for each batch that was added, unless duplicates were merged.
    pub fn into_partials(mut self) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>>> {
        let dictionaries: Vec<ArrayRef> = self.coders.iter().map(Coder::finish).collect::<Result<_>>()?;
        Ok(self.take_chunks().into_iter().map(move |Chunk { rows, codes, lanes }| {
            let values =
                codes.into_iter().zip(&dictionaries).map(|(codes, values)| take(values, &indices(codes), None));
            let words = |lane: LaneValues| Ok(Arc::new(UInt64Array::from(lane.into_words(rows))) as ArrayRef);
            values.chain(lanes.into_iter().map(words)).collect()
        }))
    }

    /// Adds a batch of partial aggregates, narrowed or not. Given `threads`, they each take a column.
    pub fn push_partial(&mut self, columns: &[ArrayRef], threads: Option<&Threads>) -> Result<()> {
        let (values, lanes) = columns.split_at(self.coders.len());
        let (rows, values) = (lanes[0].len(), self.coders.iter_mut().zip(&self.last_codes).zip(values));
        let recode = |((coder, &last_code), values): ((&mut Coder, &u32), _)| codes_of(values, rows, coder, last_code);
        let lane = |lane: &ArrayRef| lane_of(if lane.is_empty() { &lanes[0] } else { lane });
        let (codes, lanes): (Vec<_>, _) = match threads {
            Some(threads) => threads.run(|| rayon::join(|| threads.map(values, recode), || threads.map(lanes, lane))),
            None => (values.map(recode).collect(), lanes.iter().map(lane).collect()),
        };
        self.add(Chunk { rows, codes: codes.into_iter().collect::<Result<_>>()?, lanes });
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
