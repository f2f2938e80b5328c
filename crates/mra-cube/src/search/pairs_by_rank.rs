//! The [pair kernel](super::pairs) for [tallies](super::tallies).
//!
//! Those cannot be added up from joint cells. So once the tables have told which grandchildren survive, and how many values
//! each has, another pass tallies each pair of columns by itself. The rows are in the order of their ranks, and never move.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::digits::JointValues;
use super::pairs::Survived;
use super::tallies::{TalliedRows, Tallies};
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::arrays::counting_sort::BLOCK_ROWS;
use crate::regions::batch::Pair;

/// So many blocks are read, and then go through one pair's tallies after another, each of which stays in the cache for that long.
const BLOCKS: usize = 16;

#[derive(Default)]
struct Block {
    /// For each digit, each row's value.
    values: Vec<Vec<u32>>,
    rows: TalliedRows,
}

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
        let Some(counts) = self.count_pairs(thread, region, keys.max(1), false)? else { return Ok(false) };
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
        if found.is_empty() {
            return Ok(true);
        }
        self.thresholds.note(match (self.codebook.units.len(), keys) {
            (0, 0) => "pairs by rank",
            (0, _) => "pairs by rank and key",
            _ => "pairs of units",
        });

        // A small region stays on its thread.
        let least = if rows.count(layout) >= self.thresholds.count_rows { 1 } else { BLOCKS.max(found.len()) };
        let groups = Vec::from_iter(digits.iter().map(|digit| vec![digit.clone()]));
        let (reader, mut copy) = (JointValues::new(layout, &thread.survivors, &groups), Vec::new());
        let mut tallies = Vec::from_iter(found.values().map(|_| Vec::new()));
        for order in 0..self.orders() {
            let sorted = Survived { rows: self.in_order(order, layout, rows, &mut copy), ..region };
            let each = self.tally_pairs(order, sorted, &reader, &found, least)?;
            tallies.iter_mut().zip(each).for_each(|(all, own)| all.push(own));
        }
        let pairs = Vec::from_iter(found.into_values()).into_par_iter().zip(tallies).with_min_len(least);
        pairs.try_for_each(|(pair, mut tallies)| {
            tallies.iter_mut().for_each(Tallies::finish);
            self.with_thread_state(&thread.region, |thread| {
                pair.survivors.iter().try_for_each(|(number, attributes)| {
                    let cells = &pair.cells[number * span..][..span];
                    tallies.iter().for_each(|tallies| tallies.push(*number, cells, &mut thread.found.tallied));
                    thread.verdict.state.copy_from_slice(&pair.states[number * width..][..width]);
                    thread.emit_descendant(self, attributes, cells)
                })
            })
        })?;
        Ok(true)
    }

    /// The tallies of each pair that was `found`, from a region whose rows are in `order`. A thread takes at `least` so many pairs.
    fn tally_pairs(
        &self,
        order: usize,
        Survived { layout, rows, digits, .. }: Survived,
        reader: &JointValues,
        found: &BTreeMap<[usize; 2], Grandchildren>,
        least: usize,
    ) -> Result<Vec<Tallies<'_>>, Stopped> {
        let mut tallies = Vec::from_iter(found.values().map(|pair| self.tallies(order, &pair.states, &pair.cells)));
        let (mut blocks, mut copy, positions) =
            (Vec::<Block>::new(), Vec::new(), Vec::from_iter(found.keys().copied()));
        for rows in rows.contiguous(&mut copy).chunks(BLOCKS * BLOCK_ROWS * layout.stride()) {
            self.sink.progress(0, 0)?;
            if tallies.iter().all(Tallies::are_complete) {
                break;
            }
            let each = rows.par_chunks(BLOCK_ROWS * layout.stride());
            blocks.resize_with(each.len(), Block::default);
            each.zip(&mut blocks).with_min_len(least).for_each_init(Vec::new, |words, (rows, block)| {
                reader.read(rows, words, &mut block.values);
                block.rows.read(self, order, layout, rows);
            });
            let pairs = tallies.par_iter_mut().zip(&positions).with_min_len(least).with_max_len(least);
            pairs.for_each_init(<[Vec<u32>; 2]>::default, |[numbers, cells], (tallies, &[first, second])| {
                for Block { values, rows } in &blocks {
                    if tallies.are_complete() {
                        break;
                    }
                    let step = digits[second].base() as u32;
                    numbers.clear();
                    numbers.extend(values[first].iter().zip(&values[second]).map(|(a, b)| a * step + b));
                    tallies.add(numbers, rows, cells);
                }
            });
        }
        Ok(tallies)
    }
}
