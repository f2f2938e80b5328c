//! Makes one row of those that agree on some of the coded columns.

use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::Loader;
use crate::lanes::{Fold, LaneMap, LaneValues, ONE, Sums};
use crate::loader::{Chunk, Codes, with_codes};

/// Rows go through each step this many at a time, which keeps them in the first cache.
const RUN: usize = 1024;
static CONSTANT_LANES: [[u64; RUN]; 2] = [[0; RUN], [ONE; RUN]];

/// How rows find their group's number.
enum Numbering {
    /// By their place among all the combinations of codes, of which there are this many.
    Cells(usize),
    /// In the order that combinations turn up. `tuples` has each one's codes.
    Hashed { table: HashTable<u32>, tuples: Vec<u32>, hasher: RandomState },
}

pub(crate) struct Merger {
    columns: Vec<usize>,
    /// How many codes each coded column has, merged on or not.
    sizes: Vec<usize>,
    lanes: LaneMap,
    numbering: Numbering,
    /// One for each group.
    states: Vec<u64>,
}

impl Merger {
    /// For some or all of the rows that `loader` holds now.
    pub fn new(loader: &Loader, columns: Vec<usize>) -> Self {
        let sizes: Vec<usize> = (0..loader.coders.len()).map(|column| loader.size(column)).collect();
        let cells = columns.iter().try_fold(1_usize, |cells, &column| cells.checked_mul(sizes[column]));
        let (cells, lanes) = (cells.filter(|&cells| cells <= loader.rows()), loader.lane_map());
        let hashed =
            || Numbering::Hashed { table: HashTable::new(), tuples: Vec::new(), hasher: RandomState::default() };
        let states = vec![0; cells.unwrap_or(0) * lanes.shape.width];
        Self { columns, sizes, lanes, numbering: cells.map_or_else(hashed, Numbering::Cells), states }
    }

    /// One more than the highest number that a group can have so far.
    pub fn count(&self) -> usize {
        match &self.numbering {
            Numbering::Cells(cells) => *cells,
            Numbering::Hashed { table, .. } => table.len(),
        }
    }

    /// Returns each row's group.
    pub fn add(&mut self, chunk: &Chunk) -> Vec<u32> {
        let mut all = vec![0; chunk.rows];
        for (groups, start) in all.chunks_mut(RUN).zip((0..).step_by(RUN)) {
            let rows = start..start + groups.len();
            self.number(chunk, &rows, groups);
            self.states.resize(self.count() * self.lanes.shape.width, 0);
            self.fold(chunk, &rows, groups);
        }
        all
    }

    fn number(&mut self, chunk: &Chunk, rows: &Range<usize>, groups: &mut [u32]) {
        let Numbering::Hashed { table, tuples, hasher } = &mut self.numbering else {
            for &column in &self.columns {
                let size = self.sizes[column] as u32;
                with_codes!(&chunk.codes[column], rows.clone(), |codes| {
                    groups.iter_mut().zip(codes).for_each(|(group, code)| *group = *group * size + code as u32)
                });
            }
            return;
        };
        let width = self.columns.len();
        let mut own = vec![0; groups.len() * width];
        for (position, &column) in self.columns.iter().enumerate() {
            let places = own.iter_mut().skip(position).step_by(width);
            with_codes!(&chunk.codes[column], rows.clone(), |codes| {
                places.zip(codes).for_each(|(place, code)| *place = code as u32)
            });
        }
        for (row, group) in groups.iter_mut().enumerate() {
            let (tuple, next) = (&own[row * width..][..width], table.len() as u32);
            let known = |group: &u32| &tuples[*group as usize * width..][..width];
            let entry =
                table.entry(hasher.hash_one(tuple), |own| known(own) == tuple, |own| hasher.hash_one(known(own)));
            *group = *entry.or_insert(next).get();
            if *group == next {
                tuples.extend_from_slice(tuple);
            }
        }
    }

    fn fold(&mut self, chunk: &Chunk, rows: &Range<usize>, groups: &[u32]) {
        let (shape, states) = (self.lanes.shape, &mut self.states[..]);
        let words = |place: usize| match &chunk.lanes[self.lanes.stored[place]] {
            LaneValues::Words(words) => &words[rows.clone()],
            constant => &CONSTANT_LANES[usize::from(*constant == LaneValues::Ones)][..groups.len()],
        };
        for first in (0..shape.sums).step_by(4) {
            let (states, words) = (&mut states[first..], |lane: usize| words(first + lane));
            match shape.sums - first {
                1 => add_lanes::<1>(states, shape.width, groups, std::array::from_fn(words)),
                2 => add_lanes::<2>(states, shape.width, groups, std::array::from_fn(words)),
                3 => add_lanes::<3>(states, shape.width, groups, std::array::from_fn(words)),
                _ => add_lanes::<4>(states, shape.width, groups, std::array::from_fn(words)),
            }
        }
        for place in shape.sums..shape.width {
            for (&group, &word) in groups.iter().zip(words(place)) {
                shape.fold_lane(place, &mut states[group as usize * shape.width + place], word);
            }
        }
    }

    /// The groups that have rows.
    pub fn filled(&self) -> Vec<u32> {
        let states = self.states.chunks_exact(self.lanes.shape.width);
        states.zip(0..).filter(|(state, _)| state[0] != 0).map(|(_, group)| group).collect()
    }

    /// A row for each of `groups`. The columns that it does not merge on are left empty.
    pub fn chunk(&self, groups: &[u32]) -> Chunk {
        let mut codes: Vec<Codes> = self.sizes.iter().map(|_| Codes::Bytes(Vec::new())).collect();
        let mut cells = groups.to_vec();
        for (position, &column) in self.columns.iter().enumerate().rev() {
            let size = self.sizes[column];
            codes[column] = match &self.numbering {
                Numbering::Cells(_) => {
                    let last_digit = |cell: &mut u32| std::mem::replace(cell, *cell / size as u32) % size as u32;
                    Codes::collect(cells.iter_mut().map(last_digit), size)
                }
                Numbering::Hashed { tuples, .. } => {
                    let code = |&group: &u32| tuples[group as usize * self.columns.len() + position];
                    Codes::collect(groups.iter().map(code), size)
                }
            };
        }
        Chunk { rows: groups.len(), codes, lanes: self.lanes.lanes_of(&self.states, groups) }
    }
}

/// Several lanes at once, so that a row visits its state only once.
fn add_lanes<const LANES: usize>(states: &mut [u64], width: usize, groups: &[u32], lanes: [&[u64]; LANES]) {
    let lanes = lanes.map(|words| &words[..groups.len()]);
    for (row, &group) in groups.iter().enumerate() {
        let words: [u64; LANES] = std::array::from_fn(|lane| lanes[lane][row]);
        Sums::<LANES>.fold(&mut states[group as usize * width..], &words);
    }
}
