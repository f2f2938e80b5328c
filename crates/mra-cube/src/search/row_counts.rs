//! Finishes the last two levels below a region, where only a region's count of rows can rule it out.
//!
//! Counting rows is several times faster than adding up their lanes. That count tells which children survive, and the
//! [pair kernel](super::pairs) then has their states in the margins of its tables.

use rayon::prelude::*;

use super::count::{RegionRows, joined, neighbours};
use super::descend::Table;
use super::digits::Digit;
use super::kernels::{self, Target};
use super::layout::{Field, Layout};
use super::pack::FEW_KEYS;
use super::pairs::Survived;
use super::thread_state::{Survivor, ThreadState};
use super::{Search, Stopped};
use crate::family::NodeId;

/// The most bits in a field that joins neighbouring columns. Its counts then stay in the nearer caches.
const JOINT_BITS: u32 = 14;

impl Search<'_> {
    /// Emits the wanted children and grandchildren. Returns `false`, having done nothing, if this method does not suit them.
    pub(super) fn finish_by_row_counts(
        &self,
        thread: &mut ThreadState,
        Table { layout, first_column, .. }: Table,
        rows: RegionRows,
        node: NodeId,
    ) -> Result<bool, Stopped> {
        let counts_decide = self.prunes && self.pruner.places == [0] && !self.pruner.reads_rows() && layout.omits_count;
        let has_only_lanes =
            !self.tracks_rows && !self.sorts_rows && self.codebook.key_count().unwrap_or(1) <= FEW_KEYS;
        if !counts_decide || !has_only_lanes || rows.count(layout) < self.thresholds.pair_rows.max(layout.items.len()) {
            return Ok(false);
        }
        let (step, is_due) = (self.steps.get(node), self.is_due(thread.region.len() + 1));
        let columns = layout.columns.iter().enumerate().skip(first_column);
        let columns = Vec::from_iter(columns.filter(|(_, column)| step.can_gain(column.rank)));
        let targets = columns.iter().map(|(_, column)| Target { field: column.field, first: column.items.start });
        thread.spend(rows.count(layout) * columns.len(), self)?;
        let counts = self.row_counts(layout, rows, &Vec::from_iter(targets));

        let (before, mut state) =
            ((thread.verdict.evaluated, thread.verdict.pruned), vec![0; thread.verdict.state.len()]);
        thread.survivors.clear();
        for (column, items) in columns.iter().map(|(index, column)| (*index, column.items.clone())) {
            for (item, weight) in items.skip(1).map(|item| (item, f64::from(counts[item]))) {
                state[0] = weight.to_bits();
                if self.judge(&mut thread.verdict, &state, is_due) {
                    thread.survivors.push(Survivor { column, item, weight, ceiling: thread.verdict.ceiling });
                }
            }
        }
        let digits = &Digit::all_of(layout, &thread.survivors);
        if digits.is_empty() || self.search_pairs(thread, Survived { layout, rows, node, digits }, is_due)? {
            self.thresholds.note("children by row counts");
            return Ok(true);
        }
        (thread.verdict.evaluated, thread.verdict.pruned) = before;
        Ok(false)
    }

    /// How many rows have each item of the `targets`.
    fn row_counts(&self, layout: &Layout, rows: RegionRows, targets: &[Target]) -> Vec<u32> {
        let count = rows.count(layout);
        let runs = neighbours(targets, (count / self.thresholds.rows_per_joint_cell).max(1).ilog2().min(JOINT_BITS));
        let fields = Vec::from_iter(runs.iter().map(|run| joined(run)));
        let of_share = |rows: RegionRows| {
            let mut tables = Vec::from_iter(fields.iter().map(|field| vec![0; field.mask as usize + 1]));
            let mut words = Vec::new();
            rows.for_each_block(layout, &mut Vec::new(), |rows| {
                let mut loaded = usize::MAX;
                for (field, table) in fields.iter().zip(&mut tables) {
                    if std::mem::replace(&mut loaded, field.word) != field.word {
                        kernels::extract_word(layout, rows, field.word, &mut words);
                    }
                    count_values(&words, *field, table);
                }
            });
            tables
        };
        let shares = rows.shares(layout, (count / self.thresholds.count_rows).min(rayon::current_num_threads()));
        let mut counts = vec![0; layout.items.len()];
        for tables in shares.into_par_iter().map(of_share).collect::<Vec<_>>() {
            for ((run, joint), table) in runs.iter().zip(&fields).zip(tables) {
                for (value, rows) in (0..).zip(table).filter(|(_, rows)| *rows > 0) {
                    run.iter().for_each(|own| counts[own.first + own.field.of(value << joint.shift) as usize] += rows);
                }
            }
        }
        counts
    }
}

#[inline(never)]
fn count_values(words: &[u64], field: Field, counts: &mut [u32]) {
    // A table that is known to be as long as its mask allows needs no checks.
    let (counts, (eights, rest)) = (&mut counts[..=field.mask as u32 as usize], words.as_chunks::<8>());
    for eight in eights {
        eight.map(|word| field.of(word)).into_iter().for_each(|value| counts[value as usize] += 1);
    }
    rest.iter().for_each(|&word| counts[field.of(word) as usize] += 1);
}
