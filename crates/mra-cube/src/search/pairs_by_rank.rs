//! The [pair kernel](super::pairs) for [tallies](super::tallies).
//!
//! Those cannot be added up from joint cells. So once the tables have told which grandchildren survive, and how many values
//! each has, another pass tallies each pair of columns by itself. The rows are in the order of their ranks, and never move.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::digits::JointValues;
use super::pairs::Survived;
use super::tallies::TalliedRows;
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::regions::Pair;

/// The grandchildren on one pair of digits, each of which is numbered by its two values.
#[derive(Default)]
struct Grandchildren {
    survivors: Vec<(usize, [Pair; 2])>,
    /// A state for each number, which is empty unless it has survived.
    states: Vec<u64>,
    /// Likewise for each number and key. Empty if there is no key.
    cells: Vec<u64>,
}

impl Search<'_> {
    /// Emits the wanted grandchildren. Returns `false`, having emitted nothing, if the tables would be too large.
    pub(super) fn search_pairs_by_rank(&self, thread: &mut ThreadState, region: Survived) -> Result<bool, Stopped> {
        let Survived { layout, rows, node, digits } = region;
        let (width, keys) = (self.codebook.lanes.shape.width, self.codebook.key_count().unwrap_or(0));
        let Some(counts) = self.count_pairs(thread, region, keys.max(1))? else { return Ok(false) };
        let (mut found, span) = (BTreeMap::<[usize; 2], Grandchildren>::new(), keys * width);
        let counted = (thread.verdict.evaluated, thread.verdict.pruned);
        counts.visit(|values @ [(first, value), (second, other)], cells| {
            if self
                .is_wanted(node, values)
                .is_some_and(|is_wanted| self.judge(&mut thread.verdict, cells, true) && is_wanted)
            {
                let positions = values.map(|(digit, _)| digits.partition_point(|other| other.rank < digit.rank));
                let (pair, number) = (found.entry(positions).or_default(), value * second.base() + other);
                pair.states.resize(first.base() * second.base() * width, 0);
                pair.states[number * width..][..width].copy_from_slice(&thread.verdict.state);
                pair.cells.resize(first.base() * second.base() * span, 0);
                pair.cells[number * span..][..span].copy_from_slice(&cells[..span]);
                pair.survivors.push((number, values.map(|value| self.attribute(thread, layout, value))));
            }
            Ok(())
        })?;
        let survivors: usize = found.values().map(|pair| pair.survivors.len()).sum();
        if survivors * keys.max(1) * self.cell_words() > 4 * self.thresholds.pair_words {
            (thread.verdict.evaluated, thread.verdict.pruned) = counted;
            return Ok(false);
        }
        self.thresholds.note(match (self.codebook.units.len(), keys) {
            (0, 0) => "pairs by rank",
            (0, _) => "pairs by rank and key",
            _ => "pairs of units",
        });

        let groups = Vec::from_iter(digits.iter().map(|digit| vec![digit.clone()]));
        let reader = JointValues::new(layout, &thread.survivors, &groups);
        let threads = if rows.count(layout) >= self.thresholds.count_rows { rayon::current_num_threads() } else { 1 };
        (0..threads.min(found.len())).into_par_iter().try_for_each(|first| {
            // The first pairs have the most cells and cost the most, so the threads take turns.
            let share = || found.iter().skip(first).step_by(threads);
            let mut tallies = Vec::from_iter(share().map(|(_, pair)| self.tallies(&pair.states, &pair.cells)));
            let (mut words, mut values, mut numbers) = (Vec::new(), Vec::new(), Vec::new());
            let (mut block, mut outcome) = (TalliedRows::default(), Ok(()));
            rows.for_each_block(layout, &mut Vec::new(), |rows| {
                outcome = outcome.and_then(|()| self.sink.progress(0, 0));
                if outcome.is_err() {
                    return;
                }
                reader.read(rows, &mut words, &mut values);
                block.read(self, layout, rows);
                for (([first, second], _), tallies) in share().zip(&mut tallies) {
                    let (step, pairs) = (digits[*second].base() as u32, values[*first].iter().zip(&values[*second]));
                    numbers.clear();
                    numbers.extend(pairs.map(|(first, second)| first * step + second));
                    tallies.add(&numbers, &mut block);
                }
            });
            outcome?;
            self.with_thread_state(&thread.region, |thread| {
                for ((_, pair), mut tallies) in share().zip(tallies) {
                    tallies.finish();
                    for (number, attributes) in &pair.survivors {
                        let cells = &pair.cells[number * span..][..span];
                        tallies.push(*number, cells, &mut thread.found.tallied);
                        thread.verdict.state.copy_from_slice(&pair.states[number * width..][..width]);
                        thread.emit_descendant(self, attributes, cells)?;
                    }
                }
                Ok(())
            })
        })?;
        Ok(true)
    }
}
