//! What the loaders have read, for work that is no search of one lattice.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::ArrayRef;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use rayon::ThreadPool;
use rayon::prelude::*;

use crate::cube::Partition;
use crate::lanes::{Lane, LaneValues};
use crate::loader::{Chunk, with_codes};
use crate::{Cube, Grouping, Result};

/// Rows whose dimensions are coded, and whose inputs are floats to be summed.
pub struct CodedRows {
    /// For each dimension, its values in ascending order, with NULL last. A value's *position* is among these.
    pub values: Vec<ArrayRef>,
    partitions: Vec<Partition>,
    lanes: Vec<Lane>,
    pub(crate) pool: Arc<ThreadPool>,
}

/// A dimension under other codes.
#[derive(Clone, Debug)]
pub struct Recoding {
    /// The dimension.
    pub source: usize,
    /// The code of the value at each position.
    pub codes: Vec<u32>,
}

/// Some of the rows.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    lanes: &'a [Lane],
    recodes: &'a [Vec<u32>],
    chunk: &'a Chunk,
}

/// Rows, grouped by some codes.
pub struct Cells {
    /// For each recoding, each cell's code. The cells are in the order of their codes.
    pub codes: Vec<Vec<u32>>,
    /// The cell of each row, block after block.
    pub of_rows: Vec<u32>,
}

impl Cube {
    /// The rows of a cube that has no keys, and whose aggregates are sums of floats.
    pub fn into_rows(self) -> Result<CodedRows> {
        let Self { codebook, mut partitions, spec, pool, .. } = self;
        let mut values = Vec::new();
        for (dimension, unsorted) in codebook.dimensions.iter().enumerate() {
            let mut sorted = Grouping::new(std::slice::from_ref(unsorted))?;
            let codes = partitions.iter_mut().flat_map(|partition| &mut partition.recodes[dimension]);
            codes.for_each(|code| *code = sorted.group_of_key[*code as usize]);
            values.append(&mut sorted.values);
        }
        Ok(CodedRows { values, partitions, lanes: spec.lanes(), pool })
    }
}

impl Block<'_> {
    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.chunk.rows
    }

    /// The position of each row's value.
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

    /// Each row's sum of an input.
    pub fn sums(&self, input: usize) -> Vec<f64> {
        let mut sums = vec![0.0; self.rows()];
        let lane = self.lanes.iter().position(|lane| *lane == Lane::Sum { input, limb: 0 });
        lane.map_or(&LaneValues::Zeros, |lane| &self.chunk.lanes[lane])
            .zip(sums.iter_mut(), |sum, word| *sum = f64::from_bits(word));
        sums
    }
}

impl CodedRows {
    /// All the rows, always in the same order.
    pub fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        self.partitions.iter().flat_map(|Partition { recodes, chunks }| {
            chunks.iter().map(|chunk| Block { lanes: &self.lanes, recodes, chunk })
        })
    }

    /// What `work` makes of each share of the blocks, on a thread for each, in their order.
    pub fn in_shares<T: Send>(&self, work: impl Fn(&[Block]) -> T + Send + Sync) -> Vec<T> {
        let blocks = Vec::from_iter(self.blocks());
        let share = blocks.len().div_ceil(self.pool.current_num_threads()).max(1);
        self.pool.install(|| blocks.par_chunks(share).map(work).collect())
    }

    /// A dimension with the positions as its codes.
    pub fn whole(&self, source: usize) -> Recoding {
        Recoding { source, codes: (0..self.values[source].len() as u32).collect() }
    }

    /// Groups the rows by these codes, of which there is at least one. `None` if that gives over `most` cells.
    pub fn cells(&self, recodings: &[Recoding], most: usize) -> Option<Cells> {
        let (width, hasher) = (recodings.len(), RandomState::default());
        let (mut table, mut keys, mut of_rows) = (HashTable::<u32>::new(), Vec::<u32>::new(), Vec::new());
        // A column of one code tells no rows apart.
        let varying = Vec::from_iter((0..width).filter(|&at| recodings[at].codes.iter().any(|code| *code != 0)));
        for block in self.blocks() {
            let mut rows = vec![0; block.rows() * width];
            for &at in &varying {
                rows.chunks_exact_mut(width).zip(block.codes(&recodings[at])).for_each(|(row, code)| row[at] = code);
            }
            for row in rows.chunks_exact(width) {
                let (key, next) = (|cell: &u32| &keys[*cell as usize * width..][..width], table.len() as u32);
                let entry =
                    table.entry(hasher.hash_one(row), |cell| key(cell) == row, |cell| hasher.hash_one(key(cell)));
                let cell = *entry.or_insert(next).get();
                keys.extend_from_slice(if cell == next { row } else { &[] });
                of_rows.push(cell);
            }
            if table.len() > most {
                return None;
            }
        }
        let (mut order, mut places) = (Vec::from_iter(keys.chunks_exact(width).zip(0..)), vec![0; table.len()]);
        order.sort_unstable();
        order.iter().zip(0..).for_each(|(&(_, cell), place)| places[cell] = place);
        of_rows.iter_mut().for_each(|cell| *cell = places[*cell as usize]);
        Some(Cells { codes: (0..width).map(|at| order.iter().map(|(key, _)| key[at]).collect()).collect(), of_rows })
    }
}
