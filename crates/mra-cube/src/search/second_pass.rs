//! Finishes the children that have survived their count, in another pass over their parent's rows.
//!
//! It gives them what would cost too much for every child, or needs the counts first: a cell for each of many keys,
//! and [tallies](super::tallies). The alternative is to split the rows among the children, which moves each row once
//! for each column.

use rayon::prelude::*;

use super::count::RegionRows;
use super::kernels;
use super::layout::{Field, Layout};
use super::tallies::{TalliedRows, Tallies};
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::regions::batch::Pair;
use crate::state::lanes::with_fold;

/// The most words of cells in one pass.
const MOST_WORDS: usize = 1 << 21;

/// The children that are to be emitted, in the order of their columns.
#[derive(Default)]
pub(super) struct Waiting {
    /// Each one's column, item and pair.
    children: Vec<(usize, usize, Pair)>,
    states: Vec<u64>,
}

impl Waiting {
    pub fn push(&mut self, column: usize, item: usize, pair: Pair, state: &[u64]) {
        self.children.push((column, item, pair));
        self.states.extend_from_slice(state);
    }
}

/// Some children, each with a *slot* from 1 on. The rows of all the others go to slot 0.
struct Pass<'a> {
    layout: &'a Layout,
    /// Each column's field, and the slot of each of its values.
    columns: Vec<(Field, Vec<u32>)>,
}

/// What a pass has found for each slot.
struct Found<'a> {
    cells: Vec<u64>,
    tallies: Vec<Tallies<'a>>,
}

impl Pass<'_> {
    /// Gives `visit` each block of `rows` with each column's position, and `(slot * keys + key) * factor` for each row,
    /// for as long as it returns `true`.
    fn run(&self, rows: RegionRows, keys: usize, factor: usize, mut visit: impl FnMut(&[u64], usize, &[u32]) -> bool) {
        let (layout, mut block, mut words) = (self.layout, Vec::new(), Vec::new());
        let (mut offsets, mut starts) = (Vec::new(), Vec::new());
        let scaled = Vec::from_iter(
            self.columns
                .iter()
                .map(|(_, slots)| Vec::from_iter(slots.iter().map(|slot| slot * (keys * factor) as u32))),
        );
        let mut goes_on = true;
        rows.for_each_block(layout, &mut block, |rows| {
            if !goes_on {
                return;
            }
            kernels::extract(layout, rows, layout.key_among(keys), factor, &mut offsets);
            let mut loaded = usize::MAX;
            for (column, ((field, _), slots)) in self.columns.iter().zip(&scaled).enumerate() {
                if std::mem::replace(&mut loaded, field.word) != field.word {
                    kernels::extract_word(layout, rows, field.word, &mut words);
                }
                starts.clear();
                starts.extend(
                    words
                        .iter()
                        .zip(&offsets)
                        .map(|(word, offset)| slots[(word >> field.shift & field.mask) as usize] + offset),
                );
                goes_on = visit(rows, column, &starts);
            }
        });
    }
}

impl Search<'_> {
    /// Emits the `waiting` children. Returns `false`, having done nothing, if most of their cells would be empty.
    pub(super) fn emit_after_second_pass(
        &self,
        thread: &mut ThreadState,
        layout: &Layout,
        rows: RegionRows,
        waiting: &Waiting,
    ) -> Result<bool, Stopped> {
        let (width, keys, count) =
            (self.codebook.lanes.shape.width, self.codebook.key_count().unwrap_or(1), rows.count(layout));
        let by_column = Vec::from_iter(waiting.children.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len));
        let (columns, words) = (by_column.len(), keys * self.cell_words());
        if waiting.children.len() * keys > 4 * count * columns
            || waiting.children.len() * words > 16 * MOST_WORDS
            || words > MOST_WORDS / 4
        {
            return Ok(false);
        }
        self.thresholds.note(if self.sorts_rows { "second pass by rank" } else { "second pass by key" });
        let threads = if count >= 2 * self.thresholds.count_rows { rayon::current_num_threads() } else { 1 };
        // Passes that run side by side should have about as many columns each, however many children those have.
        let (mut ranges, mut start) = (Vec::new(), 0);
        for end in by_column
            .chunks(columns.div_ceil(threads).max(1))
            .scan(0, |end, sizes| Some(*end + sizes.iter().sum::<usize>()).inspect(|next| *end = *next))
        {
            let most = MOST_WORDS / words;
            ranges.extend((start..end).step_by(most).map(|first| first..end.min(first + most)));
            start = end;
        }
        let mut copies = vec![Vec::new(); if ranges.is_empty() { 0 } else { self.orders().max(1) }];
        let sorted = copies.iter_mut().enumerate().map(|(order, copy)| self.in_order(order, layout, rows, copy));
        let sorted = Vec::from_iter(sorted);
        for ranges in ranges.chunks(threads) {
            let find = |range: &std::ops::Range<usize>| {
                self.find(
                    layout,
                    &sorted,
                    &waiting.children[range.clone()],
                    &waiting.states[range.start * width..range.end * width],
                )
            };
            let found: Vec<Found> = if ranges.len() > 1 {
                ranges.par_iter().map(find).collect()
            } else {
                ranges.iter().map(find).collect()
            };
            for (range, found) in ranges.iter().zip(found) {
                thread.spend(count + found.cells.len(), self)?;
                for (child, slot) in range.clone().zip(1..) {
                    let cells = found.cells.get(slot * keys * width..(slot + 1) * keys * width).unwrap_or_default();
                    found.tallies.iter().for_each(|tallies| tallies.push(slot, cells, &mut thread.found.tallied));
                    thread.verdict.state.copy_from_slice(&waiting.states[child * width..][..width]);
                    thread.emit_child(self, waiting.children[child].2, cells)?;
                }
            }
        }
        Ok(true)
    }

    /// One pass for some `children`, which have these `states`. `sorted` has the rows in each order.
    fn find(
        &self,
        layout: &Layout,
        sorted: &[RegionRows],
        children: &[(usize, usize, Pair)],
        states: &[u64],
    ) -> Found<'_> {
        let (shape, mut found, mut slot) =
            (self.codebook.lanes.shape, Found { cells: Vec::new(), tallies: Vec::new() }, 0);
        let slots_of = |children: &[(usize, usize, Pair)]| {
            let column = &layout.columns[children[0].0];
            let mut slots = vec![0; column.items.len()];
            for (_, item, _) in children {
                slot += 1;
                slots[item - column.items.start] = slot;
            }
            (column.field, slots)
        };
        let pass = Pass { layout, columns: children.chunk_by(|a, b| a.0 == b.0).map(slots_of).collect() };
        if let Some(keys) = self.codebook.key_count() {
            found.cells = vec![0; (children.len() + 1) * keys * shape.width];
            with_fold!(shape, |fold| pass.run(sorted[0], keys, shape.width, |rows, _, starts| {
                kernels::scatter(fold, layout, rows, starts, &mut found.cells);
                true
            }));
            found.cells[..keys * shape.width].fill(0);
        }
        for (order, rows) in sorted.iter().enumerate().take(self.orders()) {
            let mut tallies = self.tallies(order, &[&vec![0; shape.width], states].concat(), &found.cells);
            let (mut block, mut cells) = (TalliedRows::default(), Vec::new());
            pass.run(*rows, 1, 1, |rows, column, slots| {
                if column == 0 {
                    block.read(self, order, layout, rows);
                }
                tallies.add(slots, &block, &mut cells);
                !tallies.are_complete()
            });
            tallies.finish();
            found.tallies.push(tallies);
        }
        found
    }
}
