//! The [pair kernel](super::pairs) for distinct counts and quantiles.
//!
//! Those cannot be added up from joint cells. So once the tables have told which grandchildren survive, and how many values
//! each has, another pass tallies each pair of columns by itself. The rows are in the order of their ranks, and never move.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::digits::JointValues;
use super::kernels;
use super::pairs::Survived;
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::ranks::Ranked;
use crate::regions::Pair;

/// Two digits' positions, and the cell and attributes of each of their survivors.
type Columns = ([usize; 2], Vec<(usize, [Pair; 2])>);

impl Search<'_> {
    /// Emits the wanted grandchildren. Returns `false`, having done nothing, if there is a key or the tables would be too large.
    pub(super) fn search_pairs_by_rank(
        &self,
        thread: &mut ThreadState,
        region: Survived,
        ranked: &Ranked,
    ) -> Result<bool, Stopped> {
        let Survived { layout, rows, node, digits } = region;
        // A bound on a distinct count needs each child's rows.
        if self.codebook.key_count().is_some() || !self.pruner.distinct.is_empty() {
            return Ok(false);
        }
        let Some(counts) = self.count_pairs(thread, region, 1)? else { return Ok(false) };
        self.thresholds.note("pairs by rank");
        let width = self.codebook.lanes.shape.width;
        let mut found = BTreeMap::<[usize; 2], (Vec<(usize, [Pair; 2])>, Vec<u64>)>::new();
        counts.visit(|values @ [(first, value), (second, other)], state| {
            if self
                .is_wanted(node, values)
                .is_some_and(|is_wanted| self.judge(&mut thread.verdict, state, true) && is_wanted)
            {
                let positions = values.map(|(digit, _)| digits.partition_point(|other| other.rank < digit.rank));
                let (survivors, states) = found
                    .entry(positions)
                    .or_insert_with(|| (Vec::new(), vec![0; first.base() * second.base() * width]));
                let cell = value * second.base() + other;
                states[cell * width..][..width].copy_from_slice(state);
                survivors.push((cell, values.map(|value| self.attribute(thread, layout, value))));
            }
            Ok(())
        })?;

        let found: Vec<(Columns, Vec<u64>)> =
            found.into_iter().map(|(positions, (survivors, states))| ((positions, survivors), states)).collect();
        let groups = Vec::from_iter(digits.iter().map(|digit| vec![digit.clone()]));
        let reader = JointValues::new(layout, &thread.survivors, &groups);
        let threads = if rows.count(layout) >= self.thresholds.count_rows { rayon::current_num_threads() } else { 1 };
        found.par_chunks(found.len().div_ceil(threads).max(1)).try_for_each(|share| {
            let mut tallies = Vec::from_iter(share.iter().map(|(_, states)| self.tally(ranked, states)));
            let (mut words, mut values, mut ranks, mut cells, mut outcome) =
                (Vec::new(), Vec::new(), Vec::new(), Vec::new(), Ok(()));
            rows.for_each_block(layout, &mut Vec::new(), |rows| {
                outcome = outcome.and_then(|()| self.sink.progress(0, 0));
                if outcome.is_err() {
                    return;
                }
                reader.read(rows, &mut words, &mut values);
                kernels::extract(layout, rows, layout.source_row, 1, &mut ranks);
                for ((([first, second], _), _), tally) in share.iter().zip(&mut tallies) {
                    let step = digits[*second].base() as u32;
                    cells.clear();
                    cells.extend(
                        values[*first].iter().zip(&values[*second]).map(|(first, second)| first * step + second),
                    );
                    tally.add(&cells, &ranks);
                }
            });
            outcome?;
            self.with_thread_state(&thread.region, |thread| {
                for (((_, survivors), states), tally) in share.iter().zip(tallies) {
                    let results = tally.finish();
                    for (cell, attributes) in survivors {
                        thread.found.results.extend(&results[cell * ranked.width()..][..ranked.width()]);
                        thread.verdict.state.copy_from_slice(&states[cell * width..][..width]);
                        thread.emit_descendant(self, attributes, &[])?;
                    }
                }
                Ok(())
            })
        })?;
        Ok(true)
    }
}
