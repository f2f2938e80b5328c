//! What the loaders have read, for work that goes through the rows several times and is no search of one lattice.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::datatypes::{DataType, Float64Type, UInt32Type};
use mra_stats::interrupt::checkpoint;
use rayon::prelude::*;

use crate::coding::coder::Coder;
use crate::coding::codes::{Codes, with_codes};
use crate::load::cube::Partition;
use crate::load::narrow::lane_of;
use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneValues};
use crate::{Cube, Grouping, Result, Spec, Threads};

/// The position of NULL in a dimension that is not ordered.
const NULL: u32 = u32::MAX;

/// Rows whose inputs are floats to be summed. The first dimensions are *ordered*, and their values are held in memory. The
/// others' [values](Block::values) can only be told apart, or read as [floats](Self::floats).
pub struct CodedRows<'a> {
    /// For each ordered dimension, its values in ascending order, with NULL last. A value's *position* is among these.
    pub values: Vec<ArrayRef>,
    /// The threads that go through the rows.
    pub threads: Threads,
    spec: Spec,
    lanes: Vec<Lane>,
    /// For each dimension that is not ordered, its values by code. Empty if the rows have spilled.
    dictionaries: Vec<ArrayRef>,
    partitions: Vec<Partition>,
    /// Where the rows are if they have spilled. There is then one partition, with no chunks.
    files: Option<&'a ReadShare<'a>>,
}

/// Reads the batches that a [`SpillCoder`] has made for one thread, given its number.
pub type ReadShare<'a> = dyn Fn(usize) -> Box<dyn Iterator<Item = Result<Vec<ArrayRef>>> + Send> + Sync + 'a;

/// One thread's share of the rows.
pub type Blocks<'a> = Box<dyn Iterator<Item = Result<Block<'a>>> + Send + 'a>;

/// A dimension under other codes.
#[derive(Clone, Debug)]
pub struct Recoding {
    /// The dimension.
    pub source: usize,
    /// The code of the value at each position.
    pub codes: Vec<u32>,
}

/// Some of the rows.
pub struct Block<'a> {
    lanes: &'a [Lane],
    recodes: &'a [Vec<u32>],
    chunk: Cow<'a, Chunk>,
    /// The dimensions that are not ordered, if the rows have spilled.
    values: Vec<ArrayRef>,
}

/// Puts each of `dictionaries` in order, and gives the position of each of its values.
fn in_order(dictionaries: &[ArrayRef], threads: &Threads) -> Result<(Vec<ArrayRef>, Vec<Vec<u32>>)> {
    let sort = |values| {
        Grouping::new(std::slice::from_ref(values), Some(threads))
            .map(|mut all| (all.values.remove(0), all.group_of_key))
    };
    threads.run(|| dictionaries.par_iter().map(sort).collect())
}

impl Cube {
    /// The rows of a cube that has no keys, and whose aggregates are sums of floats. So many dimensions are `ordered`.
    pub fn into_rows<'a>(self, ordered: usize) -> Result<CodedRows<'a>> {
        let Self { codebook, mut partitions, spec, threads, .. } = self;
        let (values, mut positions) = in_order(&codebook.dimensions[..ordered], &threads)?;
        positions.extend(codebook.dimensions[ordered..].iter().map(|values| {
            let nulls = values.logical_nulls();
            let is_null = |code: usize| nulls.as_ref().is_some_and(|nulls| nulls.is_null(code));
            Vec::from_iter((0..values.len()).map(|code| if is_null(code) { NULL } else { code as u32 }))
        }));
        for (recodes, positions) in partitions.iter_mut().flat_map(|part| part.recodes.iter_mut().zip(&positions)) {
            recodes.iter_mut().for_each(|code| *code = positions[*code as usize]);
        }
        let dictionaries = codebook.dimensions[ordered..].to_vec();
        Ok(CodedRows { values, threads, lanes: spec.lanes(), spec, dictionaries, partitions, files: None })
    }
}

/// Codes the ordered dimensions of spilled partial aggregates, which then go back to disk.
pub struct SpillCoder(Vec<Coder>);

impl SpillCoder {
    /// A coder for so many `ordered` dimensions.
    pub fn new(spec: &Spec, ordered: usize) -> Self {
        Self(spec.dimensions[..ordered].iter().map(Coder::new).collect())
    }

    /// Replaces the values of those dimensions by their codes.
    pub fn encode(&mut self, partials: &mut [ArrayRef]) -> Result<()> {
        for (coder, column) in self.0.iter_mut().zip(partials) {
            *column = Arc::new(UInt32Array::from(coder.encode(column)?));
        }
        Ok(())
    }

    /// The bytes of the dictionaries, which are copied as they are sorted.
    pub fn memory_size(&self) -> usize {
        self.0.iter().map(|coder| 2 * coder.memory_size()).sum()
    }

    /// The rows, given the means to read a share of the coded batches for each of `threads`.
    pub fn into_rows<'a>(self, spec: &Spec, files: &'a ReadShare<'a>, threads: &Threads) -> Result<CodedRows<'a>> {
        let dictionaries: Vec<ArrayRef> = self.0.into_iter().map(|coder| coder.finish()).collect::<Result<_>>()?;
        let (values, recodes) = in_order(&dictionaries, threads)?;
        let (partitions, threads) = (vec![Partition { recodes, chunks: Vec::new() }], threads.clone());
        let (spec, lanes) = (spec.clone(), spec.lanes());
        Ok(CodedRows { values, threads, spec, lanes, dictionaries: Vec::new(), partitions, files: Some(files) })
    }
}

impl Block<'_> {
    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.chunk.rows
    }

    /// The position of each row's value of an ordered dimension.
    pub fn positions(&self, dimension: usize) -> Vec<u32> {
        let positions = &self.recodes[dimension];
        with_codes!(&self.chunk.codes[dimension], |codes| codes.map(|code| positions[code]).collect())
    }

    /// Each row's code.
    pub fn codes(&self, Recoding { source, codes }: &Recoding) -> Vec<u32> {
        let mut positions = self.positions(*source);
        positions.iter_mut().for_each(|position| *position = codes[*position as usize]);
        positions
    }

    /// A column of [this type](CodedRows::value_type) that is equal, and NULL, just where a dimension that is not ordered is.
    pub fn values(&self, dimension: usize) -> ArrayRef {
        let coded = || self.positions(dimension).into_iter().map(|code| Some(code).filter(|&code| code != NULL));
        match dimension.checked_sub(self.chunk.codes.len()) {
            Some(spilled) => Arc::clone(&self.values[spilled]),
            None => Arc::new(UInt32Array::from_iter(coded())),
        }
    }

    /// Each row's sum of an input.
    pub fn sums(&self, input: usize) -> Vec<f64> {
        let mut sums = vec![0.0; self.rows()];
        self.lane(input).zip(sums.iter_mut(), |sum, word| *sum = f64::from_bits(word));
        sums
    }

    fn lane(&self, input: usize) -> &LaneValues {
        let lane = self.lanes.iter().position(|lane| *lane == Lane::Sum { input, limb: 0 });
        lane.map_or(&LaneValues::Zeros, |lane| &self.chunk.lanes[lane])
    }
}

impl CodedRows<'_> {
    /// Whether there is no row.
    pub fn is_empty(&self) -> bool {
        self.files.is_none() && self.partitions.iter().all(|partition| partition.chunks.is_empty())
    }

    /// The type of [`Block::values`].
    pub fn value_type(&self, dimension: usize) -> DataType {
        if self.files.is_some() { self.spec.dimensions[dimension].clone() } else { DataType::UInt32 }
    }

    /// Each of a block's values of a dimension of `Float64` that is not ordered, with 0 for NULL.
    pub fn floats(&self, block: &Block, dimension: usize) -> Vec<f64> {
        let Some(dictionary) = self.dictionaries.get(dimension - self.values.len()) else {
            return block
                .values(dimension)
                .as_primitive::<Float64Type>()
                .iter()
                .map(Option::unwrap_or_default)
                .collect();
        };
        let values = dictionary.as_primitive::<Float64Type>().values();
        block.positions(dimension).into_iter().map(|code| values.get(code as usize).copied().unwrap_or(0.0)).collect()
    }

    /// All the rows, in a share for each thread.
    pub fn shares(&self) -> Vec<Blocks<'_>> {
        let count = self.threads.count();
        let share = |number: usize| -> Blocks {
            let Some(files) = self.files else {
                let all = self.partitions.iter().flat_map(|part| part.chunks.iter().map(move |chunk| (part, chunk)));
                return Box::new(all.skip(number).step_by(count).map(|(Partition { recodes, .. }, chunk)| {
                    Ok(Block { lanes: &self.lanes, recodes, chunk: Cow::Borrowed(chunk), values: Vec::new() })
                }));
            };
            Box::new(files(number).map(|columns| Ok(self.spilled_block(&columns?))))
        };
        (0..count).map(|number| Box::new(share(number).inspect(|_| checkpoint())) as _).collect()
    }

    fn spilled_block(&self, columns: &[ArrayRef]) -> Block<'_> {
        let (dimensions, lanes) = columns.split_at(self.spec.dimensions.len());
        let (codes, values) = dimensions.split_at(self.values.len());
        let codes = codes.iter().map(|codes| Codes::Words(codes.as_primitive::<UInt32Type>().values().to_vec()));
        let chunk = Chunk { rows: lanes[0].len(), codes: codes.collect(), lanes: lanes.iter().map(lane_of).collect() };
        let recodes = &self.partitions[0].recodes;
        Block { lanes: &self.lanes, recodes, chunk: Cow::Owned(chunk), values: values.to_vec() }
    }

    /// For each share, what `add` makes of `start` and its blocks.
    pub fn fold<T: Clone + Send + Sync>(&self, start: T, add: impl Fn(&mut T, &Block) + Sync) -> Result<Vec<T>> {
        let of_share = |mut blocks: Blocks| {
            let mut state = start.clone();
            blocks.try_for_each(|block| block.map(|block| add(&mut state, &block))).map(|()| state)
        };
        self.threads.map(self.shares(), of_share).into_iter().collect()
    }
}
