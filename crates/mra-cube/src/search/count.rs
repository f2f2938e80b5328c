//! Adds a region's rows into the cells of its children.

use rayon::prelude::*;

use super::buckets::Bucket;
use super::kernels::{self, Target};
use super::layout::{Field, Layout};
use super::pack::SORTED_KEYS;
use super::pair_tables::add;
use super::thread_state::{ThreadState, at_least};
use crate::Thresholds;
use crate::arrays::counting_sort::BLOCK_ROWS;
use crate::state::lanes::{Addends, Fold, Mixed, with_fold};

/// The most bits in a field that joins neighbouring columns for counting.
const JOINT_BITS: u32 = 11;

/// A region's rows: copied out, or still in its parent's table.
#[derive(Clone, Copy)]
pub(super) enum RegionRows<'a> {
    Copied(&'a [u64]),
    Shared(Bucket<'a>),
    Runs(&'a [&'a [u64]]),
}

impl<'a> RegionRows<'a> {
    /// The rows as [`Addends`], whose origins are chosen among rows from all over the region.
    pub fn addends(self, layout: &Layout, shape: Mixed) -> Option<Addends> {
        let lanes = layout.row_lanes();
        let (rows, numbers) = match self {
            Self::Copied(rows) => (rows, Vec::from_iter((0..self.count(layout)).step_by(1 + self.count(layout) / 100))),
            Self::Shared(bucket) => (bucket.rows, bucket.numbers().take(100).collect()),
            Self::Runs(runs) => {
                return Addends::of_state(shape, runs.iter().copied().step_by(1 + runs.len() / 100), lanes);
            }
        };
        Addends::of_state(shape, numbers.into_iter().map(|number| &rows[number * lanes.stride..]), lanes)
    }

    #[inline]
    pub fn count(&self, layout: &Layout) -> usize {
        match self {
            Self::Copied(rows) => rows.len() / layout.stride(),
            Self::Shared(bucket) => bucket.len(),
            Self::Runs(runs) => runs.iter().map(|run| run.len()).sum::<usize>() / layout.stride(),
        }
    }

    /// The rows in at most so many shares, of about one size and in their order.
    pub fn shares(self, layout: &Layout, count: usize) -> Vec<Self> {
        let size = |whole: usize| whole.div_ceil(count.max(1)).max(1);
        match self {
            Self::Copied(rows) => rows.chunks(size(self.count(layout)) * layout.stride()).map(Self::Copied).collect(),
            Self::Runs(runs) => runs.chunks(size(runs.len())).map(Self::Runs).collect(),
            Self::Shared(_) => vec![self],
        }
    }

    /// Copies all the rows, in their order.
    pub fn gather(&self, into: &mut Vec<u64>) {
        match self {
            Self::Copied(rows) => (*rows).clone_into(into),
            Self::Shared(bucket) => bucket.gather(into),
            Self::Runs(runs) => {
                into.clear();
                into.reserve_exact(runs.iter().map(|run| run.len()).sum());
                runs.iter().for_each(|run| into.extend_from_slice(run));
            }
        }
    }

    /// All the rows in one place, which may be `copy`.
    pub fn contiguous(self, copy: &'a mut Vec<u64>) -> &'a [u64] {
        match self {
            Self::Copied(rows) => rows,
            _ => {
                self.gather(copy);
                copy
            }
        }
    }

    /// Calls `visit` with all the rows, in blocks small enough to stay in the cache.
    #[inline]
    pub fn for_each_block(&self, layout: &Layout, block: &mut Vec<u64>, mut visit: impl FnMut(&[u64])) {
        match self {
            Self::Copied(rows) => rows.chunks(BLOCK_ROWS * layout.stride()).for_each(visit),
            Self::Shared(bucket) => bucket.for_each_block(block, visit),
            Self::Runs(runs) => {
                block.clear();
                for (at, run) in runs.iter().enumerate() {
                    if block.is_empty() && run.len() >= BLOCK_ROWS / 8 * layout.stride() {
                        run.chunks(BLOCK_ROWS * layout.stride()).for_each(&mut visit);
                        continue;
                    }
                    block.extend_from_slice(run);
                    if block.len() >= BLOCK_ROWS / 4 * layout.stride() || at + 1 == runs.len() {
                        block.chunks(BLOCK_ROWS * layout.stride()).for_each(&mut visit);
                        block.clear();
                    }
                }
            }
        }
    }
}

/// Counts `rows` into `thread.cells` for each of `thread.targets`, and lists the filled cells in order.
pub(super) fn sparse(thread: &mut ThreadState, shape: Mixed, layout: &Layout, rows: RegionRows) {
    let ThreadState { cells, targets, filled, block, .. } = thread;
    let cells = at_least(cells, layout.items.len() * shape.width);
    filled.clear();
    with_fold!(shape, |fold| rows
        .for_each_block(layout, block, |rows| kernels::count_sparse(fold, layout, rows, targets, cells, filled)));
    filled.sort_unstable();
}

/// Counts `rows` into `thread.cells` for each of `thread.targets`, with `keys` cells to an item.
pub(super) fn dense(
    thread: &mut ThreadState,
    shape: Mixed,
    layout: &Layout,
    rows: RegionRows,
    keys: usize,
    thresholds: &Thresholds,
) {
    let ThreadState { cells, targets, block, .. } = thread;
    let counter = Counter { shape, layout, rows, keys, thresholds, addends: None };
    let has_many_moments = shape.plain < shape.width && rows.count(layout) >= thresholds.count_rows;
    if let Some(addends) = has_many_moments.then(|| rows.addends(layout, shape)).flatten() {
        let mut sums = Vec::new();
        count_jointly(
            Counter { shape: Mixed::of_sums(addends.width()), addends: Some(&addends), ..counter },
            targets,
            &mut sums,
            block,
        );
        let each = sums.chunks_exact(addends.width()).take(layout.items.len() * keys);
        // The first item of a column has the pruned values, whose cells nothing reads.
        let is_pruned = |cell: usize| targets.iter().any(|target| target.first == cell / keys);
        if each.clone().enumerate().all(|(at, cell)| addends.is_accurate(cell) || is_pruned(at)) {
            thresholds.note("count about one origin");
            let states = at_least(cells, layout.items.len() * keys * shape.width).chunks_exact_mut(shape.width);
            return each.zip(states).for_each(|(cell, state)| addends.restore(cell, state));
        }
    }
    count_jointly(counter, targets, cells, block);
}

/// Neighbouring narrow columns are read as one wider field, so one update serves several schemas.
/// Their joint cells are then added up column by column.
fn count_jointly(counter: Counter, targets: &[Target], cells: &mut Vec<u64>, block: &mut Vec<u64>) {
    let Counter { shape, layout, rows, keys, thresholds, .. } = counter;
    let (span, own_items) = (keys * shape.width, layout.items.len());
    let by_rows = (rows.count(layout) / thresholds.rows_per_joint_cell / keys).checked_ilog2().unwrap_or(0);
    // Rows that are sorted by key work on one key's cells at a time.
    let max_bits = by_rows.min(JOINT_BITS.saturating_sub(if keys <= SORTED_KEYS { 0 } else { keys.ilog2() }));
    if max_bits < 3 {
        return counter.fill(targets, at_least(cells, own_items * span), block);
    }
    let (runs, mut items) = (neighbours(targets, max_bits), own_items);
    let joint_target = |run: &&[Target]| match run {
        [only] => *only,
        _ => {
            thresholds.note("joint count");
            let field = joined(run);
            items += field.mask as usize + 1;
            Target { field, first: items - field.mask as usize - 1 }
        }
    };
    let joint: Vec<Target> = runs.iter().map(joint_target).collect();
    let cells = at_least(cells, items * span);
    counter.fill(&joint, cells, block);

    let (item_cells, shared) = cells.split_at_mut(own_items * span);
    for (run, joint) in runs.iter().zip(&joint).filter(|(run, _)| run.len() > 1) {
        let cells = shared[(joint.first - own_items) * span..]
            .chunks_exact(shape.width)
            .take((joint.field.mask as usize + 1) * keys);
        for (index, cell) in cells.enumerate().filter(|(_, cell)| cell[0] != 0) {
            let word = ((index / keys) as u64) << joint.field.shift;
            for Target { field, first } in *run {
                let item = first + (word >> field.shift & field.mask) as usize;
                shape.fold(&mut item_cells[item * span + index % keys * shape.width..], cell);
            }
        }
    }
    shared.fill(0);
}

/// The one field that some [`neighbours`] make.
pub(super) fn joined(run: &[Target]) -> Field {
    Field { mask: run.iter().fold(0, |bits, target| bits | target.field.bits()) >> run[0].field.shift, ..run[0].field }
}

/// Runs of targets whose fields touch and take at most `max_bits` together.
pub(super) fn neighbours(targets: &[Target], max_bits: u32) -> Vec<&[Target]> {
    let end = |field: Field| field.shift + field.mask.count_ones();
    let mut runs = Vec::new();
    // From the last column back, since the narrow ones come last.
    let mut rest = targets;
    while let Some(last) = rest.last().map(|target| target.field) {
        let joins = |pair: &[Target]| {
            let (earlier, later) = (pair[0].field, pair[1].field);
            earlier.word == later.word && end(earlier) == later.shift && end(last) - earlier.shift <= max_bits
        };
        let (earlier, run) =
            rest.split_at(rest.len() - 1 - rest.windows(2).rev().take_while(|pair| joins(pair)).count());
        runs.push(run);
        rest = earlier;
    }
    runs
}

#[derive(Clone, Copy)]
struct Counter<'a> {
    /// What the rows are turned into, if they are not counted as they are.
    addends: Option<&'a Addends>,
    shape: Mixed,
    layout: &'a Layout,
    rows: RegionRows<'a>,
    keys: usize,
    thresholds: &'a Thresholds,
}

impl Counter<'_> {
    fn fill(&self, targets: &[Target], cells: &mut [u64], block: &mut Vec<u64>) {
        let Self { shape, layout, rows, keys, thresholds, addends } = *self;
        let widened = addends.map(|addends| (addends, layout.with_lanes(addends.width())));
        let count = |rows: &[u64], cells: &mut [u64]| {
            let mut converted = Vec::new();
            widened
                .iter()
                .for_each(|(addends, _)| addends.fill(rows, layout.row_lanes(), layout.words, &mut converted));
            let (layout, rows) = widened.as_ref().map_or((layout, rows), |(_, layout)| (layout, &converted));
            with_fold!(shape, |fold| match rows.len() < thresholds.columnwise_rows * layout.stride()
                || cells.len() > u32::MAX as usize
            {
                true => kernels::count(fold, layout, rows, targets, keys, cells),
                false => {
                    thresholds.note("count by column");
                    kernels::count_block(fold, layout, rows, targets, keys, cells)
                }
            })
        };
        // Each chunk has cells of its own, so many cells need long chunks.
        let chunk = match cells.len() <= thresholds.cached_words {
            true => thresholds.count_rows,
            false => {
                (rows.count(layout) / rayon::current_num_threads() + 1).max(cells.len()).max(thresholds.count_rows)
            }
        };
        match rows {
            RegionRows::Copied(_) | RegionRows::Runs(_)
                if rows.count(layout) >= chunk + thresholds.count_rows.max(cells.len()) =>
            {
                thresholds.note(if chunk > thresholds.count_rows {
                    "count in long chunks"
                } else {
                    "count in parallel"
                });
                let words = cells.len();
                let count_chunk = |rows: RegionRows| {
                    let mut cells = vec![0; words];
                    rows.for_each_block(layout, &mut Vec::new(), |rows| count(rows, &mut cells));
                    cells
                };
                let shares = rows.shares(layout, rows.count(layout).div_ceil(chunk));
                let each: Vec<_> = shares.into_par_iter().with_max_len(1).map(count_chunk).collect();
                each.iter().for_each(|part| add(shape, cells, part));
            }
            _ => rows.for_each_block(layout, block, |rows| count(rows, cells)),
        }
    }
}
