//! Narrows a region's table to its surviving children, and hands each child its rows.

use rayon::prelude::*;

use super::buckets::Bucket;
use super::count::Rows;
use super::kernels::{self, Target};
use super::layout::Layout;
use super::worker::{Worker, at_least};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::lanes::with_fold;
use crate::regions::Pair;

/// In a deep lattice, every table up to this size is collapsed: a row saved is saved at each level below.
const DEEP_ROWS: usize = 1 << 17;

/// What is known of a region's packed rows.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    pub layout: &'a Layout,
    /// The earlier columns are used up.
    pub first_column: usize,
    /// How many input rows the region has.
    pub weight: f64,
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
    /// Searches everything below `worker.region`, and spoils `rows`. The region's rows are those, or
    /// else the ones in `bucket`, which are copied only if the search goes deeper. Returns the
    /// layout of `rows` if it has changed.
    pub(super) fn visit(
        &self,
        worker: &mut Worker,
        table: Table,
        rows: &mut Vec<u64>,
        bucket: Option<Bucket>,
        node: NodeId,
    ) -> Result<Option<Layout>, Stopped> {
        let emitted = self.evaluate(worker, table, bucket.map_or(Rows::Own(rows), Rows::Shared), node)?;
        let (Some(first), Some(last)) = (worker.survivors.first(), worker.survivors.last()) else {
            return Ok(None);
        };
        let depth = self.depth(worker.region.len(), node);
        if emitted && (depth == 1 || first.column == last.column) {
            return Ok(None);
        }
        let is_last_but_one = emitted && depth == 2;
        if is_last_but_one && self.search_pairs(worker, table, bucket.map_or(Rows::Own(rows), Rows::Shared), node)? {
            return Ok(None);
        }
        if let Some(bucket) = bucket {
            bucket.gather(rows);
        }
        let mut layout = worker.layouts.take();
        self.narrow(worker, table.layout, &mut layout, rows);
        let table = Table { layout: &layout, first_column: 0, ..table };
        let is_deep = depth > 3 && layout.columns.len() > 3 && rows.len() < DEEP_ROWS * layout.stride();
        if !self.tracks_rows && (is_deep || self.should_collapse(table, rows)) {
            let collapsed = self.collapse(worker, table, rows);
            let spent = std::mem::replace(rows, collapsed);
            let size = spent.capacity();
            worker.rows.put(spent, size);
        }
        self.descend(worker, Parent { table, node, emitted }, rows)?;
        Ok(Some(layout))
    }

    /// Lays out the survivors in `to`, and recodes `rows` to match.
    fn narrow(&self, worker: &mut Worker, from: &Layout, to: &mut Layout, rows: &mut Vec<u64>) {
        to.restart(from);
        worker.targets.clear();
        let bits = at_least(&mut worker.bits, from.items.len());
        for survivors in worker.survivors.chunk_by(|a, b| a.column == b.column) {
            let column = &from.columns[survivors[0].column];
            let items = survivors.iter().map(|s| super::layout::Item {
                weight: s.weight,
                ceiling: s.ceiling,
                ..from.items[s.item]
            });
            let field = to.push_column(column.rank, items);
            survivors.iter().zip(1..).for_each(|(survivor, position)| bits[survivor.item] = position << field.shift);
            worker.targets.push(Target { field: column.field, first: column.items.start });
        }
        if to.items.len() < from.items.len() {
            with_fold!(self.codebook.lanes.shape, |fold| kernels::recode(fold, from, to, &worker.targets, bits, rows));
        }
        worker.survivors.iter().for_each(|survivor| bits[survivor.item] = 0);
    }

    /// Searches the children on each remaining column. Later columns no longer tell apart rows that
    /// differ only in earlier ones, so at some point they go on with a collapsed copy.
    fn descend(&self, worker: &mut Worker, parent: Parent, rows: &[u64]) -> Result<(), Stopped> {
        let Table { layout, first_column, .. } = parent.table;
        let from = |first_column| Table { first_column, ..parent.table };
        let end = layout.columns.len();
        let split = (first_column + 1..end).find(|&column| self.should_collapse(from(column), rows)).unwrap_or(end);
        let later_columns = |worker: &mut Worker| {
            if split == end {
                return Ok(());
            }
            let collapsed = self.collapse(worker, from(split), rows);
            self.descend(worker, Parent { table: from(split), ..parent }, &collapsed)
        };

        let levels = self.depth(worker.region.len(), parent.node).min(end - first_column) as u32;
        let effort = (rows.len() / layout.stride()).saturating_mul((end - first_column).saturating_pow(levels.min(3)));
        if effort < self.thresholds.parallel_effort {
            (first_column..split).try_for_each(|column| self.split(worker, parent, rows, column, false))?;
            return later_columns(worker);
        }
        let region = &worker.region;
        let split_on = |column| self.with_worker(region, |worker| self.split(worker, parent, rows, column, true));
        let (early, late) = rayon::join(
            || {
                let takes_turns = rows.len() / layout.stride() >= self.thresholds.huge_rows && levels > 3;
                self.thresholds.note(if takes_turns { "columns in turn" } else { "columns in parallel" });
                match takes_turns {
                    true => (first_column..split).try_for_each(split_on),
                    false => (first_column..split).into_par_iter().try_for_each(split_on),
                }
            },
            || self.with_worker(region, later_columns),
        );
        early.and(late)
    }

    /// Searches the children on one column.
    fn split(
        &self,
        worker: &mut Worker,
        parent: Parent,
        rows: &[u64],
        index: usize,
        in_parallel: bool,
    ) -> Result<(), Stopped> {
        let layout = parent.table.layout;
        let column = &layout.columns[index];
        let Some(node) = self.steps.gain(&mut { parent.node }, column.rank) else {
            return Ok(());
        };
        let (step, depth) = (self.steps.get(node), self.depth(worker.region.len() + 1, node));
        let emits = step.is_wanted && !parent.emitted;
        let goes_on = depth > 0 && layout.columns[index + 1..].iter().any(|later| step.can_gain(later.rank));
        if !emits && !goes_on {
            return Ok(());
        }
        let mut buckets = worker.buckets.take();
        buckets.fill(layout.stride(), rows, column.field, column.items.len(), &self.thresholds);
        let search_child = |worker: &mut Worker, position: usize| {
            let item = layout.items[column.items.start + position];
            // The floor may have risen since the child was judged.
            if self.prunes && !self.pruner.clears(item.ceiling) {
                return Ok(());
            }
            let mut own = worker.rows.take();
            let bucket = Bucket { stride: layout.stride(), rows, buckets: &buckets, value: position };
            let counts_distinct = !self.pruner.distinct.is_empty();
            let is_shallow = depth == 1 || (depth == 2 && bucket.len() >= self.thresholds.huge_rows / 2);
            let uncopied = Some(bucket).filter(|_| is_shallow && !emits && !counts_distinct);
            if uncopied.is_some() && depth == 2 {
                self.thresholds.note("rows left in the parent");
            }
            if uncopied.is_none() {
                bucket.gather(&mut own);
                worker.spend(own.len(), self)?;
            }
            let was_kept = self.pruner.clears(item.ceiling);
            let is_kept =
                was_kept && (!counts_distinct || self.pruner.clears(worker.exact_ceiling(self, layout, &own)));
            worker.verdict.pruned += u64::from(was_kept && !is_kept && self.is_due(worker.region.len() + 1));
            worker.region.push(Pair { dimension: self.dimensions[column.rank] as u32, code: item.code });
            if emits && is_kept {
                worker.emit_rows(self, layout, &own)?;
            }
            let table = Table { layout, first_column: index + 1, weight: item.weight };
            if goes_on
                && (is_kept || !self.prunes)
                && let Some(spent) = self.visit(worker, table, &mut own, uncopied, node)?
            {
                let size = spent.items.capacity();
                worker.layouts.put(spent, size);
            }
            worker.region.pop();
            let size = own.capacity();
            worker.rows.put(own, size);
            Ok(())
        };
        let mut positions = 1..column.items.len();
        if in_parallel {
            // Neighbours share a job when there are many, to keep the pool of workers uncontended.
            let (region, run) = (&worker.region, positions.len().div_ceil(256));
            positions.clone().into_par_iter().step_by(run).try_for_each(|start| {
                let mut neighbours = start..positions.end.min(start + run);
                self.with_worker(region, |worker| neighbours.try_for_each(|position| search_child(worker, position)))
            })?;
        } else {
            positions.try_for_each(|position| search_child(worker, position))?;
        }
        worker.buckets.put(buckets, rows.len() / layout.stride());
        Ok(())
    }
}
