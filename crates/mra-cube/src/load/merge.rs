//! Merges the rows that are equal in some of the coded columns: a partial aggregation.
//!
//! It is apart from `search/collapse.rs` because it works on a loader's columns of codes, before the
//! dictionaries are merged, whereas a collapse works on packed rows inside the search.

use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use mra_stats::interrupt::checkpoint;

use crate::Loader;
use crate::coding::codes::{Codes, with_codes};
use crate::state::chunk::Chunk;
use crate::state::lanes::{Fold, LaneMap, LaneValues, ONE, Sums};

const CHUNK_ROWS: usize = 8192;

/// Rows go through each step this many at a time, which keeps them in the L1 cache.
const RUN: usize = 1024;
static ONES: [u64; RUN] = [ONE; RUN];

/// Columns whose codes are combined as the digits of one number, which is below `size`.
struct Word {
    columns: Vec<usize>,
    size: u64,
}

/// How rows find their group's number.
enum Numbering {
    /// The number is computed from the row's words. Each is kept to 16 bits if possible, where multiplying is cheap.
    Cells(usize),
    /// Groups are numbered as they first appear, through a hash table. `keys` has each group's words.
    Hashed { table: HashTable<u32>, keys: Vec<u64>, hasher: RandomState },
}

pub(crate) struct Merger {
    words: Vec<Word>,
    /// How many codes each coded column has, merged on or not.
    sizes: Vec<usize>,
    lanes: LaneMap,
    numbering: Numbering,
    /// A state for each group.
    states: Vec<u64>,
}

impl Merger {
    /// A merger that groups by `columns`, for some or all of the rows that `loader` holds now.
    pub fn new(loader: &Loader, columns: &[usize]) -> Self {
        let sizes: Vec<usize> = (0..loader.coders.len()).map(|column| loader.size(column)).collect();
        let cells = columns.iter().try_fold(1_usize, |cells, &column| cells.checked_mul(sizes[column]));
        let (cells, lanes) = (cells.filter(|&cells| cells <= loader.rows()), loader.lane_map());
        let (mut words, most) = (Vec::<Word>::new(), if cells.is_some() { u16::MAX.into() } else { u64::MAX });
        for &column in columns {
            let column_size = sizes[column].max(1) as u64;
            match words.last_mut().filter(|word| word.size <= most / column_size) {
                Some(word) => {
                    word.size *= column_size;
                    word.columns.push(column);
                }
                None => words.push(Word { columns: vec![column], size: column_size }),
            }
        }
        let hashed = || Numbering::Hashed { table: HashTable::new(), keys: Vec::new(), hasher: RandomState::default() };
        let states = vec![0; cells.unwrap_or(0) * lanes.shape.width];
        Self { words, sizes, lanes, numbering: cells.map_or_else(hashed, Numbering::Cells), states }
    }

    /// One more than the highest number that a group can have so far.
    pub fn count(&self) -> usize {
        match &self.numbering {
            Numbering::Cells(cells) => *cells,
            Numbering::Hashed { table, .. } => table.len(),
        }
    }

    /// Merges the rows of `chunk` into their groups. Appends each row's group to `found`, if that is given.
    pub fn add(&mut self, chunk: &Chunk, mut found: Option<&mut Vec<u32>>) {
        let mut groups = [0; RUN];
        for start in (0..chunk.rows).step_by(RUN) {
            let rows = start..chunk.rows.min(start + RUN);
            let groups = &mut groups[..rows.len()];
            match self.numbering {
                Numbering::Cells(_) => self.find_cells(chunk, &rows, groups),
                Numbering::Hashed { .. } => self.look_up(chunk, &rows, groups),
            }
            self.states.resize(self.count() * self.lanes.shape.width, 0);
            self.fold(chunk, &rows, groups);
            found.iter_mut().for_each(|found| found.extend_from_slice(groups));
        }
    }

    fn find_cells(&self, chunk: &Chunk, rows: &Range<usize>, cells: &mut [u32]) {
        cells.fill(0);
        for Word { columns, size } in &self.words {
            let size = *size as u32;
            if let [only] = columns[..] {
                with_codes!(&chunk.codes[only], rows.clone(), |codes| {
                    cells.iter_mut().zip(codes).for_each(|(cell, code)| *cell = *cell * size + code as u32)
                });
                continue;
            }
            let mut words = [0_u16; RUN];
            for &column in columns {
                let size = self.sizes[column] as u16;
                with_codes!(&chunk.codes[column], rows.clone(), |codes| {
                    words.iter_mut().zip(codes).for_each(|(word, code)| *word = *word * size + code as u16)
                });
            }
            cells.iter_mut().zip(&words).for_each(|(cell, &word)| *cell = *cell * size + u32::from(word));
        }
    }

    fn look_up(&mut self, chunk: &Chunk, rows: &Range<usize>, groups: &mut [u32]) {
        let Numbering::Hashed { table, keys, hasher } = &mut self.numbering else { return };
        let width = self.words.len();
        let mut row_keys = vec![0; groups.len() * width];
        for (position, word) in self.words.iter().enumerate() {
            for &column in &word.columns {
                let (words, size) = (row_keys.chunks_exact_mut(width), self.sizes[column] as u64);
                with_codes!(&chunk.codes[column], rows.clone(), |codes| {
                    words.zip(codes).for_each(|(words, code)| words[position] = words[position] * size + code as u64)
                });
            }
        }
        let hash = |key: &[u64]| key.iter().fold(0, |hash, word| hasher.hash_one(hash ^ word));
        for (row, group) in groups.iter_mut().enumerate() {
            let (key, next) = (&row_keys[row * width..][..width], table.len() as u32);
            let known = |group: &u32| &keys[*group as usize * width..][..width];
            let entry = table.entry(hash(key), |group| known(group).iter().eq(key), |group| hash(known(group)));
            *group = *entry.or_insert(next).get();
            if *group == next {
                keys.extend(key);
            }
        }
    }

    fn fold(&mut self, chunk: &Chunk, rows: &Range<usize>, groups: &[u32]) {
        let (shape, states) = (self.lanes.shape, &mut self.states[..]);
        self.lanes.fold_moments(chunk, rows.clone(), groups.iter().map(|&group| group as usize), states);
        let lanes = Vec::from_iter(self.lanes.stored[..shape.plain].iter().map(|&lane| match &chunk.lanes[lane] {
            LaneValues::Ones => ONES[..groups.len()].into(),
            values => values.words(rows.clone()),
        }));
        let words = |place: usize| &*lanes[place];
        for first in (0..shape.sums).step_by(4) {
            let (states, words) = (&mut states[first..], |lane: usize| words(first + lane));
            match shape.sums - first {
                1 => add_lanes::<1>(states, shape.width, groups, std::array::from_fn(words)),
                2 => add_lanes::<2>(states, shape.width, groups, std::array::from_fn(words)),
                3 => add_lanes::<3>(states, shape.width, groups, std::array::from_fn(words)),
                _ => add_lanes::<4>(states, shape.width, groups, std::array::from_fn(words)),
            }
        }
        for place in shape.sums..shape.plain {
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
        let last_digit = |number: &mut u64, base: u64| std::mem::replace(number, *number / base) % base;
        let mut cells = Vec::from_iter(groups.iter().map(|&group| u64::from(group)));
        for (position, Word { columns, size }) in self.words.iter().enumerate().rev() {
            let mut words: Vec<u64> = match &self.numbering {
                Numbering::Cells(_) => cells.iter_mut().map(|cell| last_digit(cell, *size)).collect(),
                Numbering::Hashed { keys, .. } => {
                    groups.iter().map(|&group| keys[group as usize * self.words.len() + position]).collect()
                }
            };
            for &column in columns.iter().rev() {
                let size = self.sizes[column];
                codes[column] = Codes::collect(words.iter_mut().map(|word| last_digit(word, size as u64) as u32), size);
            }
        }
        Chunk { rows: groups.len(), codes, lanes: self.lanes.lanes_of(&self.states, groups) }
    }
}

impl Loader {
    /// Merges the rows that have the same codes. The rows lose their numbers, so this is not for a [`Spec`](crate::Spec) that
    /// tracks them. If under a sixteenth would go, they stay as they are, since one merged row gives every packed row a count.
    pub fn merge_duplicates(&mut self) {
        self.keep_exact(self.weight());
        let mut merger = Merger::new(self, &Vec::from_iter(0..self.coders.len()));
        for chunk in &self.chunks {
            checkpoint();
            merger.add(chunk, None);
        }
        let filled = merger.filled();
        if filled.len() > self.rows() - self.rows() / 16 {
            return;
        }
        drop(self.take_chunks());
        filled.chunks(CHUNK_ROWS).for_each(|groups| self.add(merger.chunk(groups)));
    }

    /// Concatenates all the batches, in order, so that the rows are sent with one copy of each dictionary.
    pub fn join_batches(&mut self) {
        let (rows, chunks) = (self.rows(), self.take_chunks());
        let codes =
            |column: usize| Codes::concat(chunks.iter().map(|chunk| &chunk.codes[column]), self.size(column), rows);
        let lane = |lane: usize| {
            let is_always = |constant: &LaneValues| chunks.iter().all(|chunk| chunk.lanes[lane] == *constant);
            let limbs = chunks.iter().map(|chunk| chunk.lanes[lane].as_integers()).collect::<Option<Vec<_>>>();
            let limbs = limbs.map(|limbs| {
                let size = limbs.iter().map(|limbs| limbs.capacity()).max().unwrap_or(0);
                LaneValues::Integers(Codes::concat(limbs.into_iter(), size, rows))
            });
            [LaneValues::Zeros, LaneValues::Ones].into_iter().find(is_always).or(limbs).unwrap_or_else(|| {
                let mut words = Vec::with_capacity(rows);
                chunks.iter().for_each(|chunk| words.extend_from_slice(&chunk.lanes[lane].words(0..chunk.rows)));
                LaneValues::Words(words)
            })
        };
        let (codes, lanes) = ((0..self.coders.len()).map(codes).collect(), (0..self.lanes.len()).map(lane).collect());
        self.add(Chunk { rows, codes, lanes });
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
