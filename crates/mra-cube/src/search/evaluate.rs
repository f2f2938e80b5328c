//! Counts all the children of a region in one pass over its rows, and prunes them.

use std::sync::atomic::Ordering;

use super::count::{self, RegionRows};
use super::descend::Table;
use super::kernels::Target;
use super::pack::SORTED_KEYS;
use super::second_pass::Waiting;
use super::thread_state::{Survivor, ThreadState, Verdict};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::regions::batch::Pair;
use crate::state::lanes::{Fold, with_fold};

/// How the children's cells are laid out.
#[derive(Clone, Copy, PartialEq)]
enum Counting {
    /// A cell for each item.
    Dense,
    /// A cell for each item and key, which gives the children's feature tables in the same pass.
    Keyed(usize),
    /// A cell for each item, of which few are filled, and those are listed.
    Sparse,
}

impl Search<'_> {
    /// Leaves the children that are not pruned in `thread.survivors`, by column. Returns whether the wanted ones have
    /// been emitted; if not, emitting them needs their rows.
    pub(super) fn evaluate(
        &self,
        thread: &mut ThreadState,
        table: Table,
        rows: RegionRows,
        node: NodeId,
    ) -> Result<bool, Stopped> {
        let (layout, step, shape) = (table.layout, self.steps.get(node), self.codebook.lanes.shape);
        let columns =
            || layout.columns.iter().enumerate().skip(table.first_column).filter(|(_, c)| step.can_gain(c.rank));
        let is_due = self.is_due(thread.region.len() + 1);
        let wants_children = step.wants_children && is_due;
        thread.survivors.clear();
        thread.targets.clear();
        thread.targets.extend(columns().map(|(_, column)| Target { field: column.field, first: column.items.start }));
        if thread.targets.is_empty() {
            return Ok(true);
        }
        let items: usize = columns().map(|(_, column)| column.items.len()).sum();
        let updates = rows.count(layout) * thread.targets.len();
        thread.spend(updates + 64, self)?;

        if items <= 8 * updates && self.judges_by_sums() {
            self.evaluate_by_sums(thread, (layout, rows), columns().map(|(index, _)| index), node)?;
            return Ok(true);
        }

        let keys = self.codebook.key_count();
        let fits = |keys: usize| {
            // Rows that are sorted by key work on one key's cells at a time, but must still repay all the cells.
            let (words, cached) = (layout.items.len() * shape.width, self.thresholds.cached_words);
            let is_sorted = keys <= SORTED_KEYS && 4 * words * keys <= rows.count(layout);
            items * keys <= 4 * updates && words * if is_sorted { 1 } else { keys } <= cached
        };
        let counting = match keys {
            Some(keys) if wants_children && !self.tracks_rows && !self.sorts_rows && fits(keys) => {
                Counting::Keyed(keys)
            }
            _ if items <= 8 * updates => Counting::Dense,
            _ => Counting::Sparse,
        };
        self.thresholds.note(match counting {
            Counting::Dense => "dense count",
            Counting::Keyed(_) => "keyed count",
            Counting::Sparse => "sparse count",
        });
        let emits = matches!(counting, Counting::Keyed(_)) || (keys.is_none() && !self.tracks_rows && !self.sorts_rows);
        let mut waiting = Waiting::default();
        let span = if let Counting::Keyed(keys) = counting { keys } else { 1 } * shape.width;
        match counting {
            Counting::Sparse => count::sparse(thread, shape, layout, rows),
            _ => count::dense(thread, shape, layout, rows, span / shape.width, &self.thresholds),
        }

        let (mut chain, mut next_filled, mut all_cells) = (node, 0, std::mem::take(&mut thread.cells));
        for (index, column) in columns() {
            let child = self.steps.gain(&mut chain, column.rank);
            let is_emitted = !self.tracks_rows && is_due && child.is_some_and(|child| self.steps.get(child).is_wanted);
            let candidates = if counting == Counting::Sparse {
                let start = next_filled;
                next_filled += thread.filled[start..].partition_point(|&item| (item as usize) < column.items.end);
                start..next_filled
            } else {
                column.items.clone()
            };
            for candidate in candidates {
                let item = if counting == Counting::Sparse { thread.filled[candidate] as usize } else { candidate };
                let cells = &mut all_cells[item * span..][..span];
                if span == shape.width && cells[0] == 0 {
                    continue;
                }
                let is_kept = item != column.items.start && self.judge(&mut thread.verdict, cells, is_due);
                let (weight, ceiling) = (f64::from_bits(thread.verdict.state[0]), thread.verdict.ceiling);
                if is_kept || (!self.prunes && item != column.items.start && weight > 0.0) {
                    thread.survivors.push(Survivor { column: index, item, weight, ceiling });
                }
                if is_kept && is_emitted {
                    let pair = Pair { dimension: self.dimensions[column.rank] as u32, code: layout.items[item].code };
                    if emits { thread.emit_child(self, pair, cells)? } else { waiting.push(index, item, pair, cells) }
                }
                cells.fill(0);
            }
        }
        thread.cells = all_cells;
        Ok(emits
            || !wants_children
            || (!self.tracks_rows && self.emit_after_second_pass(thread, layout, rows, &waiting)?))
    }

    /// Whether the region with these cells has rows and is not pruned. Leaves its state and ceiling in `verdict`, and
    /// counts it there if `is_due`.
    #[inline]
    pub(super) fn judge(&self, verdict: &mut Verdict, cells: &[u64], is_due: bool) -> bool {
        let Verdict { state, ceiling, scratch, evaluated, pruned } = verdict;
        with_fold!(self.codebook.lanes.shape, |fold| {
            let (first, others) = cells.split_at(fold.width());
            state[..fold.width()].copy_from_slice(first);
            others.chunks_exact(fold.width()).for_each(|cell| fold.fold(state, cell));
        });
        if state[0] == 0 {
            return false;
        }
        *ceiling = self.pruner.ceiling(state, scratch);
        let survives = self.pruner.clears(*ceiling);
        *evaluated += u64::from(is_due);
        *pruned += u64::from(is_due && !survives);
        if survives && is_due && self.degree.is_some() && !self.has_survivors.load(Ordering::Relaxed) {
            self.has_survivors.store(true, Ordering::Relaxed);
        }
        survives
    }
}
