//! One thread's scratch space and unsent results.

use std::sync::Arc;

use super::buckets::Buckets;
use super::count::RegionRows;
use super::kernels::{self, Target};
use super::layout::Layout;
use super::tallies::TalliedRows;
use super::{Search, Stopped};
use crate::Regions;
use crate::arrays::counting_sort::BLOCK_ROWS;
use crate::load::codebook::Codebook;
use crate::pruning::pruner::Scratch;
use crate::regions::batch::Pair;
use crate::state::lanes::{Fold, with_fold};

/// Roughly a millisecond of work, in cells updated.
const REPORT_EVERY: usize = 1 << 19;

/// Buffers of up to this many elements are kept for reuse; larger ones go back to the allocator.
const KEPT: usize = 1 << 18;

/// A child that the bound did not rule out.
#[derive(Clone, Copy)]
pub(super) struct Survivor {
    /// Its column's position in the layout.
    pub column: usize,
    pub item: usize,
    pub weight: f64,
    pub ceiling: f64,
}

/// Spare buffers of one kind. Deep lattices have millions of tiny tables, too many to allocate.
#[derive(Default)]
pub(super) struct Spares<T>(Vec<T>);

impl<T: Default> Spares<T> {
    pub fn take(&mut self) -> T {
        self.0.pop().unwrap_or_default()
    }

    pub fn put(&mut self, spare: T, size: usize) {
        if size <= KEPT {
            self.0.push(spare);
        }
    }
}

/// The last region judged, and the counts since the last report.
#[derive(Default)]
pub(super) struct Verdict {
    pub state: Vec<u64>,
    pub ceiling: f64,
    pub scratch: Scratch,
    pub evaluated: u64,
    pub pruned: u64,
}

pub(super) struct ThreadState {
    /// The region being searched.
    pub region: Vec<Pair>,
    pub found: Regions,
    /// Scratch cells to count into. All zero between uses.
    pub cells: Vec<u64>,
    /// A scratch word for each item. All zero between uses.
    pub bits: Vec<u64>,
    pub filled: Vec<u32>,
    pub targets: Vec<Target>,
    pub survivors: Vec<Survivor>,
    pub verdict: Verdict,
    pub slots: Vec<u32>,
    pub block: Vec<u64>,
    /// Scratch flags for counting distinct values. All clear between uses.
    pub seen: Vec<bool>,
    pub rows: Spares<Vec<u64>>,
    pub layouts: Spares<Layout>,
    pub buckets: Spares<Buckets>,
    effort: usize,
}

impl ThreadState {
    pub fn new(codebook: &Arc<Codebook>) -> Self {
        Self {
            region: Vec::new(),
            found: Regions::new(codebook),
            cells: Vec::new(),
            bits: Vec::new(),
            filled: Vec::new(),
            targets: Vec::new(),
            survivors: Vec::new(),
            verdict: Verdict { state: vec![0; codebook.lanes.shape.width], ..Verdict::default() },
            slots: Vec::new(),
            block: Vec::new(),
            seen: Vec::new(),
            rows: Spares::default(),
            layouts: Spares::default(),
            buckets: Spares::default(),
            effort: 0,
        }
    }

    /// Notes work done, and now and then gives the sink a chance to stop the search.
    #[inline]
    pub fn spend(&mut self, effort: usize, search: &Search) -> Result<(), Stopped> {
        self.effort += effort;
        if self.effort >= REPORT_EVERY { self.report(search) } else { Ok(()) }
    }

    pub fn report(&mut self, search: &Search) -> Result<(), Stopped> {
        self.effort = 0;
        search.sink.progress(std::mem::take(&mut self.verdict.evaluated), std::mem::take(&mut self.verdict.pruned))
    }

    /// Adds the child that was judged last, given its cell for each key.
    #[inline]
    pub fn emit_child(&mut self, search: &Search, pair: Pair, cells: &[u64]) -> Result<(), Stopped> {
        if search.codebook.key_count().is_some() {
            // A width that is known needs no call to copy a cell.
            with_fold!(search.codebook.lanes.shape, |fold| {
                let filled = cells.chunks_exact(fold.width()).zip(0..).filter(|(cell, _)| cell[0] != 0);
                filled.for_each(|(cell, key)| self.found.push_cell(key, cell));
            });
        }
        self.region.push(pair);
        let sent = self.emit(search);
        self.region.pop();
        sent
    }

    /// Like [`emit_child`](Self::emit_child), for a region that has all these further attributes.
    pub fn emit_descendant(&mut self, search: &Search, pairs: &[Pair], cells: &[u64]) -> Result<(), Stopped> {
        let (degree, Some((&last, earlier))) = (self.region.len(), pairs.split_last()) else { return Ok(()) };
        self.region.extend(earlier);
        let sent = self.emit_child(search, last, cells);
        self.region.truncate(degree);
        sent
    }

    /// Adds the current region, with the verdict's state and the cells and rows already pushed.
    #[inline]
    fn emit(&mut self, search: &Search) -> Result<(), Stopped> {
        self.found.finish_region(&self.region, &self.verdict.state);
        self.found.weigh_last(search.row_bytes);
        if self.found.is_full(search.batch_size) { self.flush(search) } else { Ok(()) }
    }

    /// The ceiling of the region with these rows, now that its distinct values and its cells can be counted.
    pub fn exact_ceiling(&mut self, search: &Search, layout: &Layout, rows: &[u64]) -> f64 {
        let (Verdict { state, scratch, .. }, each) = (&mut self.verdict, rows.chunks_exact(layout.stride()));
        state.fill(0);
        each.clone().for_each(|row| search.codebook.lanes.shape.fold_row(state, row, layout.row_lanes()));
        for ranked in search.codebook.ranked.iter().filter(|ranked| search.pruner.distinct.contains(&ranked.input)) {
            let carried = each.clone().map(|row| layout.source_row.get(row) as u32);
            let count = match search.sorts_rows && search.codebook.carried().is_some() {
                true => carried.fold((0, 0), |(count, last), rank| (count + usize::from(rank != last), rank)).0,
                false => ranked.count(carried, &mut self.seen),
            };
            scratch.distinct.push((ranked.input, count as f64));
        }
        if let Some(keys) = search.codebook.key_count().filter(|_| search.pruner.reads_cells) {
            let (shape, by_key) = (search.codebook.lanes.shape, [Target { field: layout.key, first: 0 }]);
            let cells = at_least(&mut self.cells, keys * shape.width);
            self.filled.clear();
            with_fold!(shape, |fold| kernels::count_sparse(fold, layout, rows, &by_key, cells, &mut self.filled));
            for &key in &self.filled {
                let cell = &mut cells[key as usize * shape.width..][..shape.width];
                scratch.cells.extend_from_slice(cell);
                cell.fill(0);
            }
        }
        let ceiling = search.pruner.ceiling(state, scratch);
        scratch.distinct.clear();
        scratch.cells.clear();
        ceiling
    }

    /// Adds the current region, given all its rows.
    pub fn emit_rows(&mut self, search: &Search, layout: &Layout, rows: &[u64]) -> Result<(), Stopped> {
        let (shape, keys) = (search.codebook.lanes.shape, search.codebook.key_count());
        let cells = at_least(&mut self.cells, keys.unwrap_or(1) * shape.width);
        let by_key = [Target { field: layout.key, first: 0 }];
        self.filled.clear();
        with_fold!(shape, |fold| kernels::count_sparse(fold, layout, rows, &by_key, cells, &mut self.filled));
        self.filled.sort_unstable();
        self.verdict.state.fill(0);
        for &key in &self.filled {
            let cell = &mut cells[key as usize * shape.width..][..shape.width];
            shape.fold(&mut self.verdict.state, cell);
            if keys.is_some() {
                self.found.push_cell(key, cell);
            }
            cell.fill(0);
        }
        if search.sorts_rows {
            let filled = if keys.is_some() { self.filled.len() } else { 0 };
            let cells = &self.found.cell_states[self.found.cell_states.len() - filled * shape.width..];
            let (mut block, mut copy, place) =
                (TalliedRows::default(), Vec::new(), |key: u32| self.filled.partition_point(|filled| *filled < key));
            for order in 0..search.orders() {
                let mut tallies = search.tallies(order, &self.verdict.state, cells);
                let rows = search.in_order(order, layout, RegionRows::Copied(rows), &mut copy);
                rows.for_each_block(layout, &mut Vec::new(), |rows| {
                    block.read(search, order, layout, rows);
                    block.keys.iter_mut().for_each(|key| *key = place(*key) as u32);
                    tallies.add(&[0; BLOCK_ROWS][..rows.len() / layout.stride()], &block, &mut self.slots);
                });
                tallies.finish();
                tallies.push(0, cells, &mut self.found.tallied);
            }
        } else if search.tracks_rows {
            self.found.push_rows(rows.chunks_exact(layout.stride()).map(|row| layout.source_row.get(row) as u32));
        }
        self.emit(search)
    }

    pub fn flush(&mut self, search: &Search) -> Result<(), Stopped> {
        if self.found.is_empty() {
            return Ok(());
        }
        search.sink.accept(std::mem::replace(&mut self.found, Regions::new(&search.codebook)))
    }
}

/// The first `len` words of a zeroed buffer, which grows if it must.
pub(super) fn at_least(buffer: &mut Vec<u64>, len: usize) -> &mut [u64] {
    if buffer.len() < len {
        *buffer = vec![0; len];
    }
    &mut buffer[..len]
}
