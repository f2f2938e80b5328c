//! Narrows a region's table to its surviving children, and hands each child its rows.
//!
//! Large subtrees are shared out through Rayon, the largest first.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use super::buckets::Bucket;
use super::count::RegionRows;
use super::kernels::{self, Target};
use super::layout::Layout;
use super::pack::FEW_KEYS;
use super::partition::partition;
use super::runs::sort_into_runs;
use super::thread_state::{ThreadState, at_least};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::regions::batch::Pair;

/// In a deep lattice, every table up to this size is collapsed: a row saved is saved at each level below.
const DEEP_ROWS: usize = 1 << 17;

/// Writing to more places than this at once is slower than gathering from them.
const MOST_PARTS: usize = 1 << 10;

/// How a column's children get their rows, and their threads.
enum Split<'a> {
    Serial(&'a [u64]),
    Parallel(&'a [u64]),
    /// In parallel, from a table that is already split among the column's values.
    Ready(Vec<RegionRows<'a>>),
}

/// What is known of a region's packed rows.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    pub layout: &'a Layout,
    /// The first column that a subregion can still add.
    pub first_column: usize,
    /// How many input rows the region has.
    pub weight: f64,
    /// Whether the [screen](super::screen) has handed these rows over, and so must not get them again.
    pub is_screened: bool,
}

/// A region's narrowed table, from which its children are cut.
#[derive(Clone, Copy)]
struct Parent<'a> {
    table: Table<'a>,
    node: NodeId,
    /// Whether the wanted children have been emitted already.
    emitted: bool,
}

impl Search<'_> {
    /// Searches everything below `thread.region`, and may overwrite `rows`. The region's rows are in `bucket` if that
    /// is given, and are then copied only if the search goes deeper; otherwise they are `rows`. Returns the new layout
    /// of `rows` if it has changed.
    pub(super) fn visit(
        &self,
        thread: &mut ThreadState,
        table: Table,
        rows: &mut Vec<u64>,
        bucket: Option<RegionRows>,
        node: NodeId,
    ) -> Result<Option<Layout>, Stopped> {
        let depth = self.depth(thread.region.len(), node);
        if depth == 2 && self.finish_by_row_counts(thread, table, bucket.unwrap_or(RegionRows::Copied(rows)), node)? {
            return Ok(None);
        }
        if self.screen(thread, table, bucket.unwrap_or(RegionRows::Copied(rows)), node)? {
            return Ok(None);
        }
        let is_whole = thread.region.is_empty() && table.first_column == 0;
        if depth > 2 && is_whole && self.search_whole_cube(thread, table.layout, rows, node)? {
            return Ok(None);
        }
        let emitted = self.evaluate(thread, table, bucket.unwrap_or(RegionRows::Copied(rows)), node)?;
        let (Some(first), Some(last)) = (thread.survivors.first(), thread.survivors.last()) else {
            return Ok(None);
        };
        if emitted && (depth == 1 || first.column == last.column) {
            return Ok(None);
        }
        if emitted
            && self.finish_at_once(thread, table.layout, bucket.unwrap_or(RegionRows::Copied(rows)), node, depth)?
        {
            return Ok(None);
        }
        if let Some(bucket) = bucket {
            bucket.gather(rows);
        }
        let mut layout = thread.layouts.take();
        self.narrow(thread, table.layout, &mut layout, rows);
        let table @ Table { weight, is_screened, .. } = Table { layout: &layout, first_column: 0, ..table };
        let is_deep = depth > 3 && layout.columns.len() > 3 && rows.len() < DEEP_ROWS * layout.stride();
        if self.merges_rows && (is_deep || self.should_collapse(table, rows)) {
            let collapsed = self.collapse(thread, table, rows);
            let spent = std::mem::replace(rows, collapsed);
            let size = spent.capacity();
            thread.rows.put(spent, size);
            (layout.lanes, layout.omits_count) = (self.codebook.lanes.shape.width, false);
        }
        self.descend(
            thread,
            Parent { table: Table { layout: &layout, first_column: 0, weight, is_screened }, node, emitted },
            rows,
        )?;
        Ok(Some(layout))
    }

    /// Lays out the survivors in `to`, and recodes `rows` to match.
    fn narrow(&self, thread: &mut ThreadState, from: &Layout, to: &mut Layout, rows: &mut Vec<u64>) {
        to.restart(from);
        thread.targets.clear();
        let bits = at_least(&mut thread.bits, from.items.len());
        for survivors in thread.survivors.chunk_by(|a, b| a.column == b.column) {
            let column = &from.columns[survivors[0].column];
            let items = survivors.iter().map(|s| super::layout::Item {
                weight: s.weight,
                ceiling: s.ceiling,
                ..from.items[s.item]
            });
            let field = to.push_column(column.rank, items);
            survivors.iter().zip(1..).for_each(|(survivor, position)| bits[survivor.item] = position << field.shift);
            thread.targets.push(Target { field: column.field, first: column.items.start });
        }
        if to.items.len() < from.items.len() {
            let (chunk, targets, bits) = (self.thresholds.count_rows * from.stride(), &thread.targets, &*bits);
            let recode = |rows: &mut [u64]| kernels::recode(from, to, targets, bits, rows);
            let mut written = 0;
            if rows.len() <= chunk {
                written = recode(rows);
            } else {
                for (at, words) in rows.par_chunks_mut(chunk).map(recode).collect::<Vec<_>>().into_iter().enumerate() {
                    rows.copy_within(at * chunk..at * chunk + words, written);
                    written += words;
                }
            }
            rows.truncate(written);
        }
        thread.survivors.iter().for_each(|survivor| bits[survivor.item] = 0);
    }

    /// Searches the children on each remaining column. Later columns no longer tell apart rows that
    /// differ only in earlier ones, so at some point they go on with a collapsed copy.
    fn descend(&self, thread: &mut ThreadState, parent: Parent, rows: &mut [u64]) -> Result<(), Stopped> {
        let Table { layout, first_column, .. } = parent.table;
        let from = |first_column| Table { first_column, ..parent.table };
        let end = layout.columns.len();
        let split = (first_column + 1..end).find(|&column| self.should_collapse(from(column), rows)).unwrap_or(end);
        let later_columns = |thread: &mut ThreadState, rows: &[u64]| {
            if (split..end).all(|column| self.child_node(thread, parent, column).is_none()) {
                return Ok(());
            }
            let mut collapsed = self.collapse(thread, from(split), rows);
            let width = self.codebook.lanes.shape.width;
            let counted = (layout.omits_count || layout.lanes < width).then(|| layout.with_lanes(width));
            let table = Table { layout: counted.as_ref().unwrap_or(layout), ..from(split) };
            self.descend(thread, Parent { table, ..parent }, &mut collapsed)
        };

        let levels = self.depth(thread.region.len(), parent.node).min(end - first_column) as u32;
        let effort = (rows.len() / layout.stride()).saturating_mul((end - first_column).saturating_pow(levels.min(3)));
        if effort < self.thresholds.parallel_effort {
            (first_column..split).try_for_each(|column| self.split(thread, parent, column, Split::Serial(rows)))?;
            return later_columns(thread, rows);
        }
        let takes_turns = rows.len() / layout.stride() >= self.thresholds.huge_rows && levels >= 3;
        self.thresholds.note(if takes_turns { "columns in turn" } else { "columns in parallel" });
        if takes_turns {
            match levels {
                3 => self.split_whole_table(thread, parent, rows, first_column..split)?,
                _ => (first_column..split)
                    .try_for_each(|column| self.split(thread, parent, column, Split::Parallel(rows)))?,
            }
            return later_columns(thread, rows);
        }
        let (region, rows) = (&thread.region, &*rows);
        let split_on =
            |column| self.with_thread_state(region, |thread| self.split(thread, parent, column, Split::Parallel(rows)));
        let (early, late) = rayon::join(
            || (first_column..split).into_par_iter().try_for_each(split_on),
            || self.with_thread_state(region, |thread| later_columns(thread, rows)),
        );
        early.and(late)
    }

    /// Searches the children on each of the `columns` in turn. They are counted in pairs, and so never change their rows.
    fn split_whole_table(
        &self,
        thread: &mut ThreadState,
        parent: Parent,
        rows: &mut [u64],
        columns: Range<usize>,
    ) -> Result<(), Stopped> {
        let (layout, mut copy) = (parent.table.layout, Vec::new());
        // The kernels for many keys need a child's rows in one piece.
        let can_reorder = !self.tracks_rows && !self.sorts_rows && self.codebook.key_count().unwrap_or(1) <= FEW_KEYS;
        for index in columns.filter(|index| self.child_node(thread, parent, *index).is_some()).collect::<Vec<_>>() {
            let (field, values) = (layout.columns[index].field, layout.columns[index].items.len());
            if values > MOST_PARTS {
                self.split(thread, parent, index, Split::Parallel(rows))?;
            } else if can_reorder {
                self.thresholds.note("sorted into runs");
                let runs = sort_into_runs(layout, (field, values), rows, self.thresholds.run_rows);
                self.split(
                    thread,
                    parent,
                    index,
                    Split::Ready(runs.iter().map(|runs| RegionRows::Runs(runs)).collect()),
                )?;
            } else {
                self.thresholds.note("partitioned copy");
                let (value_of, copy) = (|row: &[u64]| field.get(row), at_least(&mut copy, rows.len()));
                let parts = partition((rows, layout.stride()), (value_of, values), self.thresholds.sort_rows, copy);
                let parts = parts.into_iter().map(|rows| RegionRows::Copied(rows));
                self.split(thread, parent, index, Split::Ready(parts.collect()))?;
            }
        }
        Ok(())
    }

    /// The family's node for the children on one column, whether they are to be emitted, and whether the search goes on
    /// below them. `None` if there is nothing to do.
    fn child_node(&self, thread: &ThreadState, parent: Parent, index: usize) -> Option<(NodeId, bool, bool)> {
        let columns = &parent.table.layout.columns;
        let node = self.steps.gain(&mut { parent.node }, columns[index].rank)?;
        let (step, depth) = (self.steps.get(node), self.depth(thread.region.len() + 1, node));
        let emits = step.is_wanted && !parent.emitted;
        let goes_on = depth > 0 && step.can_gain_any(&columns[index + 1..]);
        (emits || goes_on).then_some((node, emits, goes_on))
    }

    /// Searches the children on one column.
    fn split(&self, thread: &mut ThreadState, parent: Parent, index: usize, how: Split) -> Result<(), Stopped> {
        let (layout, Some((node, emits, goes_on))) = (parent.table.layout, self.child_node(thread, parent, index))
        else {
            return Ok(());
        };
        let (column, depth) = (&layout.columns[index], self.depth(thread.region.len() + 1, node));
        let (mut buckets, in_parallel) = (thread.buckets.take(), !matches!(how, Split::Serial(_)));
        let (rows, parts) = match how {
            Split::Ready(parts) => (&[][..], Some(parts)),
            Split::Serial(rows) | Split::Parallel(rows) => {
                buckets.fill(layout.stride(), rows, column.field, column.items.len(), &self.thresholds);
                (rows, None)
            }
        };
        let search_child = |thread: &mut ThreadState, position: usize| {
            let item = layout.items[column.items.start + position];
            // The floor may have risen since the child was judged.
            if self.prunes && !self.pruner.clears(item.ceiling) {
                return Ok(());
            }
            let mut child_rows = thread.rows.take();
            let bucket = match &parts {
                Some(parts) => parts[position],
                None => {
                    RegionRows::Shared(Bucket { stride: layout.stride(), rows, buckets: &buckets, value: position })
                }
            };
            let judges_rows = self.pruner.reads_rows();
            // A second pass would gather the rows again.
            let is_read_once = !self.sorts_rows
                && (self.codebook.key_count().unwrap_or(1) <= FEW_KEYS
                    || bucket.count(layout) >= self.thresholds.count_rows);
            let is_shallow = parts.is_some()
                || (depth == 1 && is_read_once)
                || (depth == 2 && bucket.count(layout) >= self.thresholds.huge_rows / 2);
            let uncopied = Some(bucket).filter(|_| is_shallow && !emits && !judges_rows);
            if uncopied.is_some() && depth == 2 {
                self.thresholds.note("rows left in the parent");
            }
            if uncopied.is_none() {
                bucket.gather(&mut child_rows);
                thread.spend(child_rows.len(), self)?;
            }
            let was_kept = self.pruner.clears(item.ceiling);
            let is_kept =
                was_kept && (!judges_rows || self.pruner.clears(thread.exact_ceiling(self, layout, &child_rows)));
            thread.verdict.pruned += u64::from(was_kept && !is_kept && self.is_due(thread.region.len() + 1));
            thread.region.push(Pair { dimension: self.dimensions[column.rank] as u32, code: item.code });
            if emits && is_kept {
                thread.emit_rows(self, layout, &child_rows)?;
            }
            let table = Table { layout, first_column: index + 1, weight: item.weight, ..parent.table };
            if goes_on
                && (is_kept || !self.prunes)
                && let Some(spent) = self.visit(thread, table, &mut child_rows, uncopied, node)?
            {
                let size = spent.items.capacity();
                thread.layouts.put(spent, size);
            }
            thread.region.pop();
            let size = child_rows.capacity();
            thread.rows.put(child_rows, size);
            Ok(())
        };
        if in_parallel {
            // Each thread takes the largest child that is left, so that the last ones are small and all finish together.
            let (mut positions, next) = (Vec::from_iter(1..column.items.len()), AtomicUsize::new(0));
            let weight = |position: &usize| layout.items[column.items.start + position].weight;
            positions.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
            let (region, threads) = (&thread.region, rayon::current_num_threads().min(positions.len()));
            (0..threads).into_par_iter().with_max_len(1).try_for_each(|_| {
                let mut taken = std::iter::from_fn(|| positions.get(next.fetch_add(1, Ordering::Relaxed)));
                self.with_thread_state(region, |thread| taken.try_for_each(|&position| search_child(thread, position)))
            })?;
        } else {
            (1..column.items.len()).try_for_each(|position| search_child(thread, position))?;
        }
        thread.buckets.put(buckets, rows.len() / layout.stride());
        Ok(())
    }
}
