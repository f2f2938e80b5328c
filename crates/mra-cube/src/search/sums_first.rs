//! Evaluates a region's children from their sums alone, where those show that nearly all are only to be passed through.
//!
//! A search by z-score must visit every large region, and wants a few. Only the columns that have one of those are counted again,
//! with the moments and extremes, which take several times as long.

use super::count::{self, RegionRows};
use super::kernels::Target;
use super::layout::Layout;
use super::thread_state::{Survivor, ThreadState};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::regions::batch::Pair;
use crate::state::lanes::Mixed;

impl Search<'_> {
    /// Whether the method suits this search.
    pub(super) fn judges_by_sums(&self) -> bool {
        let shape = self.codebook.lanes.shape;
        let reads_sums = self.pruner.has_own_ranges && self.pruner.places.iter().all(|place| *place < shape.sums);
        let has_one_state = !self.tracks_rows && !self.sorts_rows && self.codebook.key_count().is_none();
        self.prunes && reads_sums && has_one_state && shape.sums < shape.width
    }

    /// Does all that [`evaluate`](Self::evaluate) does, for the `columns` that `thread.targets` has.
    pub(super) fn evaluate_by_sums(
        &self,
        thread: &mut ThreadState,
        (layout, rows): (&Layout, RegionRows),
        columns: impl Iterator<Item = usize>,
        mut node: NodeId,
    ) -> Result<(), Stopped> {
        self.thresholds.note("sums first");
        let (shape, is_due) = (self.codebook.lanes.shape, self.is_due(thread.region.len() + 1));
        count::dense(thread, Mixed::of_sums(shape.sums), layout, rows, 1, &self.thresholds);
        let (mut state, mut wanted) = (vec![0; shape.width], Vec::new());
        for (index, column) in columns.map(|index| (index, &layout.columns[index])) {
            let is_emitted =
                self.steps.gain(&mut node, column.rank).is_some_and(|child| self.steps.get(child).is_wanted);
            for item in column.items.clone() {
                let sums = &mut thread.cells[item * shape.sums..][..shape.sums];
                if sums[0] == 0 {
                    continue;
                }
                state[..shape.sums].copy_from_slice(sums);
                sums.fill(0);
                if item != column.items.start && self.judge(&mut thread.verdict, &state, is_due) {
                    let (weight, ceiling) = (f64::from_bits(state[0]), thread.verdict.ceiling);
                    thread.survivors.push(Survivor { column: index, item, weight, ceiling });
                    if is_due && is_emitted && self.pruner.may_want(&state, &mut thread.verdict.scratch) {
                        wanted.push((index, item));
                    }
                }
            }
        }
        if wanted.is_empty() {
            return Ok(());
        }

        let by_column = || wanted.chunk_by(|a, b| a.0 == b.0).map(|own| (&layout.columns[own[0].0], own));
        thread.targets.clear();
        thread.targets.extend(by_column().map(|(column, _)| Target { field: column.field, first: column.items.start }));
        count::dense(thread, shape, layout, rows, 1, &self.thresholds);
        let mut cells = std::mem::take(&mut thread.cells);
        for (column, own) in by_column() {
            for &(_, item) in own {
                thread.verdict.state.copy_from_slice(&cells[item * shape.width..][..shape.width]);
                let pair = Pair { dimension: self.dimensions[column.rank] as u32, code: layout.items[item].code };
                thread.emit_child(self, pair, &[])?;
            }
            cells[column.items.start * shape.width..column.items.end * shape.width].fill(0);
        }
        thread.cells = cells;
        Ok(())
    }
}
