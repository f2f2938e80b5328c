//! The [pair kernel](super::pairs) for a series, whose tables would be too large with a cell for each key.
//!
//! One count without the keys tells which grandchildren survive. Then each key's rows are counted by themselves, into
//! tables that have no keys either, and only the survivors' cells are kept.

use rayon::prelude::*;

use super::buckets::{Bucket, Buckets};
use super::count::RegionRows;
use super::layout::Layout;
use super::pairs::{Digit, Tables, count};
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::family::NodeId;

impl Search<'_> {
    /// Does what [`search_pairs`](Self::search_pairs) does, for the children that are these `digits`.
    pub(super) fn search_pairs_by_key(
        &self,
        thread: &mut ThreadState,
        layout: &Layout,
        rows: RegionRows,
        node: NodeId,
        digits: &[Digit],
    ) -> Result<bool, Stopped> {
        let (RegionRows::Copied(packed), Some(keys)) = (rows, self.codebook.key_count()) else { return Ok(false) };
        let width = self.codebook.lanes.shape.width;
        let Some(tables) = Tables::new(self, digits, rows.count(layout) / keys, 1) else { return Ok(false) };
        let mut cells = vec![0; tables.words()];
        self.count_pairs(thread, layout, rows, &tables, &mut cells);

        // Each survivor's turn among all the grandchildren, and its attributes.
        let (mut survivors, mut turn, before) =
            (Vec::new(), 0_usize, (thread.verdict.evaluated, thread.verdict.pruned));
        tables.visit(&cells, &mut |values, cell| {
            if self
                .is_wanted(node, values)
                .is_some_and(|is_wanted| self.judge(&mut thread.verdict, cell, true) && is_wanted)
            {
                survivors.push((turn, self.attributes(thread, layout, values)));
            }
            turn += 1;
            Ok(())
        })?;
        // Their cells may take as much memory as a copy of the rows, which the other way would make.
        if survivors.len() * keys * width > packed.len() {
            (thread.verdict.evaluated, thread.verdict.pruned) = before;
            return Ok(false);
        }
        self.thresholds.note("pairs by key");

        let (mut buckets, worth) = (Buckets::default(), tables.worth(layout, &thread.survivors));
        buckets.fill(layout.stride(), packed, layout.key, keys, &self.thresholds);
        let of_key = |(cells, block): &mut (Vec<u64>, Vec<u64>), key: usize| {
            self.sink.progress(0, 0)?;
            cells.clear();
            cells.resize(tables.words(), 0);
            let bucket = Bucket { stride: layout.stride(), rows: packed, buckets: &buckets, value: key };
            count(&tables, layout, RegionRows::Shared(bucket), block, &worth, cells);
            let (mut kept, mut turn) = (Vec::with_capacity(survivors.len() * width), 0);
            let mut wanted = survivors.iter().map(|(turn, _)| *turn).peekable();
            tables.visit(cells, &mut |_, cell| {
                if wanted.next_if_eq(&turn).is_some() {
                    kept.extend_from_slice(cell);
                }
                turn += 1;
                Ok(())
            })?;
            Ok(kept)
        };
        let by_key: Vec<Vec<u64>> =
            (0..keys).into_par_iter().map_init(Default::default, of_key).collect::<Result<_, _>>()?;

        // Sharing the emission out shares the transformations of a top-k search, and the decoding of any.
        survivors.par_iter().enumerate().chunks(256).try_for_each(|survivors| {
            self.with_thread_state(&thread.region, |thread| {
                survivors.into_iter().try_for_each(|(at, (_, attributes))| {
                    let cells = Vec::from_iter(by_key.iter().flat_map(|kept| &kept[at * width..][..width]).copied());
                    if self.judge(&mut thread.verdict, &cells, false) {
                        thread.emit_grandchild(self, *attributes, &cells)
                    } else {
                        Ok(())
                    }
                })
            })
        })?;
        Ok(true)
    }
}
