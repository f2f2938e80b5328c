//! Counts all the children of a region in one pass over its rows, and prunes them.

use super::count::{self, CACHED_WORDS, Rows};
use super::descend::Table;
use super::kernels::Target;
use super::worker::{Survivor, Worker};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::lanes::{Fold, with_fold};
use crate::regions::Pair;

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
    /// Leaves the children that may matter in `worker.survivors`, by column. Returns whether the
    /// wanted ones have been emitted; if not, that needs their rows.
    pub(super) fn evaluate(
        &self,
        worker: &mut Worker,
        table: Table,
        rows: Rows,
        node: NodeId,
    ) -> Result<bool, Stopped> {
        let (layout, step, shape) = (table.layout, self.steps.get(node), self.codebook.lanes.shape);
        let columns =
            || layout.columns.iter().enumerate().skip(table.first_column).filter(|(_, c)| step.can_gain(c.rank));
        worker.survivors.clear();
        worker.targets.clear();
        worker.targets.extend(columns().map(|(_, column)| Target { field: column.field, first: column.items.start }));
        if worker.targets.is_empty() {
            return Ok(true);
        }
        let items: usize = columns().map(|(_, column)| column.items.len()).sum();
        let updates = rows.count(layout) * worker.targets.len();
        worker.spend(updates + 64, self)?;

        let keys = self.codebook.key_count();
        let fits = |keys: usize| items * keys <= 4 * updates && layout.items.len() * keys * shape.width <= CACHED_WORDS;
        let counting = match keys {
            Some(keys) if step.wants_children && !self.tracks_rows && fits(keys) => Counting::Keyed(keys),
            _ if items <= 8 * updates => Counting::Dense,
            _ => Counting::Sparse,
        };
        let emits = matches!(counting, Counting::Keyed(_)) || (keys.is_none() && !self.tracks_rows);
        let span = if let Counting::Keyed(keys) = counting { keys } else { 1 } * shape.width;
        match counting {
            Counting::Sparse => count::sparse(worker, shape, layout, rows),
            _ => count::dense(worker, shape, layout, rows, span / shape.width),
        }

        let (mut chain, mut next_filled) = (node, 0);
        for (index, column) in columns() {
            let child = self.steps.gain(&mut chain, column.rank);
            let is_emitted = emits && child.is_some_and(|child| self.steps.get(child).is_wanted);
            let candidates = if counting == Counting::Sparse {
                let start = next_filled;
                next_filled += worker.filled[start..].partition_point(|&item| (item as usize) < column.items.end);
                start..next_filled
            } else {
                column.items.clone()
            };
            for candidate in candidates {
                let item = if counting == Counting::Sparse { worker.filled[candidate] as usize } else { candidate };
                let cells = &mut worker.cells[item * span..][..span];
                if span == shape.width && cells[0] == 0 {
                    continue;
                }
                worker.state.fill(0);
                with_fold!(shape, |fold| cells
                    .chunks_exact(fold.width())
                    .for_each(|cell| fold.fold(&mut worker.state, cell)));
                let is_region = item != column.items.start && worker.state[0] != 0;
                let survives = is_region && self.pruner.admits(&worker.state, &mut worker.stack);
                worker.evaluated += u64::from(is_region);
                worker.pruned += u64::from(is_region && !survives);
                if survives && is_emitted && keys.is_some() {
                    let filled = cells.chunks_exact(shape.width).zip(0..).filter(|(cell, _)| cell[0] != 0);
                    filled.for_each(|(cell, key)| worker.found.push_cell(key, cell));
                }
                cells.fill(0);
                if survives {
                    worker.survivors.push(Survivor { column: index, item, weight: f64::from_bits(worker.state[0]) });
                }
                if survives && is_emitted {
                    worker
                        .region
                        .push(Pair { dimension: self.dimensions[column.rank] as u32, code: layout.items[item].code });
                    worker.emit(self)?;
                    worker.region.pop();
                }
            }
        }
        Ok(emits || !step.wants_children)
    }
}
