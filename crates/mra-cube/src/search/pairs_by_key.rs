//! The [pair kernel](super::pairs) for a series, whose tables would be too large with a cell for each key.
//!
//! One count without the keys tells which grandchildren survive. Then each key's rows are counted by themselves, into
//! tables that have no keys either, and only the survivors' cells are kept.

use rayon::prelude::*;

use super::buckets::{Bucket, Buckets};
use super::count::RegionRows;
use super::digits::JointValues;
use super::layout::Layout;
use super::pack::SORTED_KEYS;
use super::pair_tables::Tables;
use super::pairs::Survived;
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::lanes::{Addends, Fold, with_fold};
use crate::regions::Pair;

impl Search<'_> {
    /// Emits the wanted grandchildren. Returns `false`, having done nothing, if even these tables would be too large.
    pub(super) fn search_pairs_by_key(
        &self,
        thread: &mut ThreadState,
        Survived { layout, rows, node, digits }: Survived,
    ) -> Result<bool, Stopped> {
        let (RegionRows::Copied(packed), Some(keys)) = (rows, self.codebook.key_count()) else { return Ok(false) };
        let (shape, mut scratch) = (self.codebook.lanes.shape, Vec::new());
        let whole = || Addends::of_places(shape, &Vec::from_iter(0..shape.width));
        let Some(tables) = Tables::new(digits, rows.count(layout) / keys, 1, (shape, whole()), &self.thresholds) else {
            return Ok(false);
        };
        let groups = tables.groups.clone();
        let values = JointValues::new(layout, &thread.survivors, &groups);
        let tables = tables.holding(shape, Addends::of_places(shape, &self.pruner.places));

        // Each survivor's turn among all the grandchildren, and its attributes.
        let (mut turns, mut survivors, mut turn) = (Vec::new(), Vec::new(), 0_usize);
        let before = (thread.verdict.evaluated, thread.verdict.pruned);
        tables.visit(&tables.count(layout, rows, &values, &self.thresholds), &mut |values, cell| {
            let state = tables.states(cell, shape.width, &mut scratch);
            if self
                .is_wanted(node, values)
                .is_some_and(|is_wanted| self.judge(&mut thread.verdict, state, true) && is_wanted)
            {
                turns.push(turn);
                survivors.push(values.map(|value| self.attribute(thread, layout, value)).to_vec());
            }
            turn += 1;
            Ok(())
        })?;
        // Their cells may take as much memory as a copy of the rows, which the other way would make.
        if survivors.len() * keys * shape.width > packed.len() {
            (thread.verdict.evaluated, thread.verdict.pruned) = before;
            return Ok(false);
        }
        self.thresholds.note("pairs by key");

        let tables = tables.holding(shape, whole());
        self.emit_by_key(thread, layout, packed, &survivors, |rows, _| {
            let (mut kept, mut turn) = (Vec::with_capacity(turns.len() * shape.width), 0);
            let mut wanted = turns.iter().peekable();
            tables.visit(&tables.count(layout, rows, &values, &self.thresholds), &mut |_, cell| {
                if wanted.next_if_eq(&&turn).is_some() {
                    kept.extend_from_slice(cell);
                }
                turn += 1;
                Ok(())
            })?;
            Ok(kept)
        })?;
        Ok(true)
    }

    /// Emits the descendants that have these attributes. `states_of` gives all their states for one key's rows, and has
    /// scratch space.
    pub(super) fn emit_by_key(
        &self,
        thread: &ThreadState,
        layout: &Layout,
        rows: &[u64],
        descendants: &[Vec<Pair>],
        states_of: impl Fn(RegionRows, &mut Vec<u64>) -> Result<Vec<u64>, Stopped> + Sync,
    ) -> Result<(), Stopped> {
        let (keys, width, stride) =
            (self.codebook.key_count().unwrap_or(1), self.codebook.lanes.shape.width, layout.stride());
        let (mut buckets, count) = (Buckets::default(), rows.len() / stride);
        let each_key = || rows.par_chunks_exact(stride).map(|row| layout.key.get(row));
        let is_sorted = keys <= SORTED_KEYS && each_key().zip(each_key().skip(1)).all(|(key, next)| key <= next);
        if !is_sorted {
            buckets.fill(stride, rows, layout.key, keys, &self.thresholds);
        }
        let start = |key: usize| {
            let (mut low, mut high) = (0, count);
            while low < high {
                let middle = low.midpoint(high);
                (low, high) =
                    if layout.key.get(&rows[middle * stride..]) < key { (middle + 1, high) } else { (low, middle) };
            }
            low * stride
        };
        let of_key = |scratch: &mut Vec<u64>, key: usize| {
            self.sink.progress(0, 0)?;
            let rows = match is_sorted {
                true => RegionRows::Copied(&rows[start(key)..start(key + 1)]),
                false => RegionRows::Shared(Bucket { stride, rows, buckets: &buckets, value: key }),
            };
            states_of(rows, scratch)
        };
        let by_key: Vec<Vec<u64>> = (0..keys).into_par_iter().map_init(Vec::new, of_key).collect::<Result<_, _>>()?;

        // Sharing the emission out shares the transformations of a top-k search, and the decoding of any.
        descendants.par_iter().enumerate().chunks(256).try_for_each(|descendants| {
            self.with_thread_state(&thread.region, |thread| {
                let mut cells = Vec::with_capacity(keys * width);
                descendants.into_iter().try_for_each(|(at, attributes)| {
                    cells.clear();
                    with_fold!(self.codebook.lanes.shape, |fold| for kept in &by_key {
                        cells.extend_from_slice(&kept[at * width..][..fold.width()]);
                    });
                    if self.judge(&mut thread.verdict, &cells, false) {
                        thread.emit_descendant(self, attributes, &cells)
                    } else {
                        Ok(())
                    }
                })
            })
        })
    }
}
