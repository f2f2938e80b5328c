//! What the loaders have read, for work that is no search of one lattice.

use arrow::array::ArrayRef;

use crate::coding::codes::with_codes;
use crate::load::cube::Partition;
use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneValues};
use crate::{Cube, Grouping, Result, Stopped, Threads};

/// Rows whose dimensions are coded, and whose inputs are floats to be summed.
pub struct CodedRows {
    /// For each dimension, its values in ascending order, with NULL last. A value's *position* is among these.
    pub values: Vec<ArrayRef>,
    partitions: Vec<Partition>,
    lanes: Vec<Lane>,
    /// Those of the cube.
    pub threads: Threads,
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
    /// Its position among all the blocks.
    pub(crate) number: usize,
}

/// Says whether to go on. It is asked for each block.
pub type Check<'a> = dyn Fn() -> Result<(), Stopped> + Sync + 'a;

impl Cube {
    /// The rows of a cube that has no keys, and whose aggregates are sums of floats.
    pub fn into_rows(self) -> Result<CodedRows> {
        let Self { codebook, mut partitions, spec, threads, .. } = self;
        let mut values = Vec::new();
        for (dimension, unsorted) in codebook.dimensions.iter().enumerate() {
            let mut sorted = Grouping::new(std::slice::from_ref(unsorted))?;
            let codes = partitions.iter_mut().flat_map(|partition| &mut partition.recodes[dimension]);
            codes.for_each(|code| *code = sorted.group_of_key[*code as usize]);
            values.append(&mut sorted.values);
        }
        Ok(CodedRows { values, partitions, lanes: spec.lanes(), threads })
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
        self.lane(input).zip(sums.iter_mut(), |sum, word| *sum = f64::from_bits(word));
        sums
    }

    fn lane(&self, input: usize) -> &LaneValues {
        let lane = self.lanes.iter().position(|lane| *lane == Lane::Sum { input, limb: 0 });
        lane.map_or(&LaneValues::Zeros, |lane| &self.chunk.lanes[lane])
    }
}

impl CodedRows {
    /// All the rows, always in the same order.
    pub fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        let chunks = self.partitions.iter().flat_map(|part| part.chunks.iter().map(|chunk| (&part.recodes, chunk)));
        chunks.enumerate().map(|(number, (recodes, chunk))| Block { lanes: &self.lanes, recodes, chunk, number })
    }

    /// What `work` makes of each share of the blocks, on a thread for each, in their order.
    pub fn in_shares<T: Send>(&self, work: impl Fn(&[Block]) -> T + Send + Sync) -> Vec<T> {
        let blocks = Vec::from_iter(self.blocks());
        let share = blocks.len().div_ceil(self.threads.count()).max(1);
        self.threads.map(blocks.chunks(share), work)
    }

    /// A dimension with the positions as its codes.
    pub fn whole(&self, source: usize) -> Recoding {
        Recoding { source, codes: (0..self.values[source].len() as u32).collect() }
    }

    /// For each of the first so many `inputs`, its sum in each of `count` groups. `groups` gives those of a block's rows.
    ///
    /// Each input has a thread of its own, so the sums are held once, and do not depend on the number of threads.
    pub fn sums_by(
        &self,
        inputs: usize,
        count: usize,
        groups: impl Fn(Block) -> Vec<u32> + Sync,
        check: &Check,
    ) -> Result<Vec<Vec<f64>>, Stopped> {
        let of_input = |input: usize| {
            let mut sums = vec![0.0; count];
            for block in self.blocks().filter(|block| *block.lane(input) != LaneValues::Zeros) {
                check()?;
                let add = |group: u32, word: u64| sums[group as usize] += f64::from_bits(word);
                block.lane(input).zip(groups(block).into_iter(), add);
            }
            Ok(sums)
        };
        self.threads.map(0..inputs, of_input).into_iter().collect()
    }
}
