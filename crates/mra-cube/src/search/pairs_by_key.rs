//! The [pair kernel](super::pairs) for a series, whose tables would be too large with a cell for each key.
//!
//! One count without the keys tells which grandchildren survive. Then each key's rows are counted by themselves, into
//! tables that have no keys either and only the values of some survivor, and only the survivors' cells are kept.

use hashbrown::HashMap;
use rayon::prelude::*;

use super::buckets::{Bucket, Buckets};
use super::count::RegionRows;
use super::digits::{Digit, JointValues};
use super::layout::Layout;
use super::pair_tables::Tables;
use super::pairs::Survived;
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::regions::batch::Pair;
use crate::state::lanes::{Addends, Fold, with_fold};

/// So many regions' cells are gathered together, since a key has them side by side.
const GATHERED: usize = 16;

impl Search<'_> {
    /// Emits the wanted grandchildren. Returns `false`, having done nothing, if even these tables would be too large.
    pub(super) fn search_pairs_by_key(
        &self,
        thread: &mut ThreadState,
        Survived { layout, rows, node, digits }: Survived,
    ) -> Result<bool, Stopped> {
        let (RegionRows::Copied(packed), Some(keys)) = (rows, self.codebook.key_count()) else { return Ok(false) };
        let (shape, mut scratch) = (self.codebook.lanes.shape, Vec::new());
        let whole = || layout.narrowed(Addends::of_places(shape, &Vec::from_iter(0..shape.width)), rows.count(layout));
        let for_a_key =
            |digits: &[Digit]| Tables::new(digits, rows.count(layout) / keys, 1, (shape, whole()), &self.thresholds);
        let Some(all_values) = for_a_key(digits) else { return Ok(false) };
        let judged = || Addends::of_places(shape, &self.pruner.places);
        let tables = Tables::new(digits, rows.count(layout), 1, (shape, judged()), &self.thresholds)
            .unwrap_or_else(|| all_values.clone().holding(shape, judged()));
        let values = JointValues::new(layout, &thread.survivors, &tables.groups);

        let (mut pairs, mut is_used) = (HashMap::new(), vec![false; layout.items.len()]);
        let before = (thread.verdict.evaluated, thread.verdict.pruned);
        tables.visit(&tables.count(layout, rows, &values, &self.thresholds), &mut |values, cell| {
            let state = tables.states(cell, shape.width, &mut scratch);
            if self
                .is_wanted(node, values)
                .is_some_and(|is_wanted| self.judge(&mut thread.verdict, state, true) && is_wanted)
            {
                let items = values.map(|(digit, value)| digit.item(&thread.survivors, value));
                items.iter().for_each(|&item| is_used[item] = true);
                pairs.insert(items, values.map(|value| self.attribute(thread, layout, value)).to_vec());
            }
            Ok(())
        })?;
        // Their cells may take as much memory as a copy of the rows, which the other way would make.
        if pairs.len() * keys * shape.width > packed.len() {
            (thread.verdict.evaluated, thread.verdict.pruned) = before;
            return Ok(false);
        } else if pairs.is_empty() {
            return Ok(true);
        }
        self.thresholds.note("pairs by key");

        let used = Vec::from_iter(thread.survivors.iter().copied().filter(|child| is_used[child.item]));
        let (tables, children) =
            for_a_key(&Digit::all_of(layout, &used)).map_or((all_values, &thread.survivors), |tables| (tables, &used));
        let values = JointValues::new(layout, children, &tables.groups);
        // Each survivor's turn among all the grandchildren, and its attributes.
        let (mut turns, mut survivors, mut turn) = (Vec::new(), Vec::new(), 0_usize);
        tables.visit(&vec![0; tables.words()], &mut |values, _| {
            if let Some(attributes) = pairs.remove(&values.map(|(digit, value)| digit.item(children, value))) {
                turns.push(turn);
                survivors.push(attributes);
            }
            turn += 1;
            Ok(())
        })?;
        self.emit_by_key(thread, layout, packed, &survivors, |rows, _| {
            let (mut kept, mut turn) = (Vec::with_capacity(turns.len() * shape.width), 0);
            let (mut wanted, mut scratch) = (turns.iter().peekable(), Vec::new());
            tables.visit(&tables.count(layout, rows, &values, &self.thresholds), &mut |_, cell| {
                if wanted.next_if_eq(&&turn).is_some() {
                    kept.extend_from_slice(tables.states(cell, shape.width, &mut scratch));
                }
                turn += 1;
                Ok(())
            })?;
            Ok(kept)
        })?;
        Ok(true)
    }

    /// Emits the descendants that have these attributes. `states_of` gives all their states for one key's rows, and has
    /// scratch cells, which it must leave all zero.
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
        let (mut buckets, is_sorted) = (Buckets::default(), layout.is_sorted_by_key);
        debug_assert!(!is_sorted || rows.chunks_exact(stride).map(|row| layout.key.get(row)).is_sorted());
        if !is_sorted {
            buckets.fill(stride, rows, layout.key, keys, &self.thresholds);
        }
        let start = |key: usize| layout.start_of_key(rows, key);
        let of_key = |key: usize| {
            self.sink.progress(0, 0)?;
            let rows = match is_sorted {
                true => RegionRows::Copied(&rows[start(key)..start(key + 1)]),
                false => RegionRows::Shared(Bucket { stride, rows, buckets: &buckets, value: key }),
            };
            self.with_thread_state(&[], |thread| states_of(rows, &mut thread.cells))
        };
        let by_key: Vec<Vec<u64>> = (0..keys)
            .into_par_iter()
            .with_max_len(keys.div_ceil(16 * rayon::current_num_threads()))
            .map(of_key)
            .collect::<Result<_, _>>()?;

        // Sharing the emission out shares the transformations of a top-k search, and the decoding of any.
        descendants.par_chunks(16 * GATHERED).enumerate().try_for_each(|(share, descendants)| {
            self.with_thread_state(&thread.region, |thread| {
                let mut cells = vec![0; GATHERED.min(descendants.len()) * keys * width];
                for (some, first) in descendants.chunks(GATHERED).zip((share * 16 * GATHERED..).step_by(GATHERED)) {
                    with_fold!(self.codebook.lanes.shape, |fold| for (key, kept) in by_key.iter().enumerate() {
                        let states = kept[first * width..].chunks_exact(fold.width());
                        for (cells, state) in cells.chunks_exact_mut(keys * width).zip(states) {
                            cells[key * width..][..fold.width()].copy_from_slice(state);
                        }
                    });
                    for (attributes, cells) in some.iter().zip(cells.chunks_exact(keys * width)) {
                        if self.judge(&mut thread.verdict, cells, false) {
                            thread.emit_descendant(self, attributes, cells)?;
                        }
                    }
                }
                Ok(())
            })
        })
    }
}
