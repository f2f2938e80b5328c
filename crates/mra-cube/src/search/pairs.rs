//! Counts all the grandchildren of a region at once, where they are the last level.
//!
//! Splitting the rows by each column in turn would move every row many times. Instead the surviving
//! columns are bundled into groups of few joint values, each pair of groups gets one table of cells,
//! and one update of that table serves every pair of their columns.
//!
//! For example, Pixel, iPhone and Chrome have survived, and Opera is pruned. Each of the two columns
//! is a group, so there is one table, of 3 × 2 cells:
//!
//! ```text
//! device  browser    digits    cell = 2 × device + browser
//! Pixel   Chrome     1  1      3
//! Pixel   Opera      1  0      2
//! iPhone  Chrome     2  1      5
//! Pixel   Chrome     1  1      3
//! ```
//!
//! The cells without a 0 digit are the grandchildren: cell 3 is (Pixel, Chrome) with two rows, and
//! cell 5 is (iPhone, Chrome) with one.

use super::count::RegionRows;
use super::digits::Digit;
use super::layout::Layout;
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::family::NodeId;

/// A region whose surviving children are these digits.
#[derive(Clone, Copy)]
pub(super) struct Survived<'a> {
    pub layout: &'a Layout,
    pub rows: RegionRows<'a>,
    pub node: NodeId,
    pub digits: &'a [Digit],
}

impl Search<'_> {
    /// Emits all that is wanted in the `depth` levels below `thread.region`, but for its children, which are in
    /// `thread.survivors`. Returns `false`, having done nothing, if no kernel suits its rows.
    pub(super) fn finish_at_once(
        &self,
        thread: &mut ThreadState,
        layout: &Layout,
        rows: RegionRows,
        node: NodeId,
        depth: usize,
    ) -> Result<bool, Stopped> {
        if rows.count(layout) < self.thresholds.pair_rows || self.tracks_rows {
            return Ok(false);
        }
        let region = Survived { layout, rows, node, digits: &Digit::all_of(layout, &thread.survivors) };
        match (depth, self.sorts_rows) {
            (2, true) => self.search_pairs_by_rank(thread, region),
            (2, false) => Ok(self.search_pairs(thread, region, false)? || self.search_pairs_by_key(thread, region)?),
            (_, false) => self.search_cube_by_key(thread, region, false),
            _ => Ok(false),
        }
    }

    /// Emits the wanted grandchildren, and the children too if it `has_children`. Returns `false`, having done nothing, if
    /// the tables would be too large.
    pub(super) fn search_pairs(
        &self,
        thread: &mut ThreadState,
        region: Survived,
        has_children: bool,
    ) -> Result<bool, Stopped> {
        let keys = self.codebook.key_count().unwrap_or(1);
        let Some(counts) = self.count_pairs(thread, region, keys, has_children)? else { return Ok(false) };
        counts.visit(|values @ [first, second], cells| {
            if first.0.rank == second.0.rank {
                let child = self.steps.gain(&mut { region.node }, first.0.rank);
                if child.is_some_and(|child| self.steps.get(child).is_wanted)
                    && self.judge(&mut thread.verdict, cells, false)
                {
                    thread.emit_child(self, self.attribute(thread, region.layout, first), cells)?;
                }
                return Ok(());
            }
            let Some(is_wanted) = self.is_wanted(region.node, values) else { return Ok(()) };
            if self.judge(&mut thread.verdict, cells, true) && is_wanted {
                let pairs = values.map(|value| self.attribute(thread, region.layout, value));
                thread.emit_descendant(self, &pairs, cells)?;
            }
            Ok(())
        })?;
        Ok(true)
    }
}
