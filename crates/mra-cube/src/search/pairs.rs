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

use std::ops::Range;

use super::count::RegionRows;
use super::descend::Table;
use super::kernels::{self, Target};
use super::layout::Field;
use super::thread_state::{Survivor, ThreadState, at_least};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::lanes::{Fold, Mixed, with_fold};
use crate::regions::Pair;

/// The most joint values in a group of several columns.
const MAX_GROUP: usize = 128;
/// The most words in all the tables together.
const MAX_WORDS: usize = 1 << 21;

/// A surviving column, as a digit of its group's joint value: 0 for a pruned value, or the survivor's position from 1.
struct Digit {
    target: Target,
    rank: usize,
    survivors: Range<usize>,
}

impl Digit {
    fn base(&self) -> usize {
        self.survivors.len() + 1
    }
}

fn size(digits: &[Digit]) -> usize {
    digits.iter().map(Digit::base).product()
}

/// Cuts `digits` into runs of at most `limit` joint values, or of one column.
fn bundle(digits: &[Digit], limit: usize) -> Vec<&[Digit]> {
    let (mut groups, mut rest) = (Vec::new(), digits);
    while !rest.is_empty() {
        let count =
            (2..=rest.len()).take_while(|&count| size(&rest[rest.len() - count..]) <= limit).last().unwrap_or(1);
        let (earlier, group) = rest.split_at(rest.len() - count);
        groups.insert(0, group);
        rest = earlier;
    }
    if let [only] = groups[..] {
        groups = vec![&only[..1], &only[1..]];
    }
    groups
}

/// The pairs of positions below `count`, the lower one first.
fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
    (0..count).flat_map(move |first| (first + 1..count).map(move |second| (first, second)))
}

/// Sums out every digit but one: from cells laid out as `[digits…, rest]` to `[digits[kept], rest]`.
fn keep(shape: Mixed, cells: &[u64], digits: &[Digit], kept: usize) -> Vec<u64> {
    let (rest, later) = (cells.len() / size(digits), size(&digits[kept + 1..]));
    let mut sums = vec![0; digits[kept].base() * rest];
    for (index, part) in cells.chunks_exact(rest).enumerate() {
        add(shape, &mut sums[index / later % digits[kept].base() * rest..][..rest], part);
    }
    sums
}

fn add(shape: Mixed, into: &mut [u64], from: &[u64]) {
    with_fold!(shape, |fold| into
        .chunks_exact_mut(fold.width())
        .zip(from.chunks_exact(fold.width()))
        .for_each(|(into, from)| fold.fold(into, from)));
}

impl Search<'_> {
    /// Emits the wanted grandchildren of `thread.region`, whose surviving children are in `thread.survivors`.
    /// Returns `false`, having done nothing, if the tables would be too large for the rows.
    pub(super) fn search_pairs(
        &self,
        thread: &mut ThreadState,
        table: Table,
        rows: RegionRows,
        node: NodeId,
    ) -> Result<bool, Stopped> {
        let (layout, shape, count) = (table.layout, self.codebook.lanes.shape, rows.count(table.layout));
        if count < self.thresholds.pair_rows || self.tracks_rows {
            return Ok(false);
        }
        let keys = self.codebook.key_count().unwrap_or(1);
        let span = keys * shape.width;
        let mut end = 0;
        let digit = |survivors: &[Survivor]| {
            let column = &layout.columns[survivors[0].column];
            end += survivors.len();
            Digit {
                target: Target { field: column.field, first: column.items.start },
                rank: column.rank,
                survivors: end - survivors.len()..end,
            }
        };
        let digits: Vec<Digit> = thread.survivors.chunk_by(|a, b| a.column == b.column).map(digit).collect();
        let groups = bundle(&digits, (count / keys / self.thresholds.rows_per_pair_cell).isqrt().min(MAX_GROUP));
        let table_words = |(first, second): (usize, usize)| {
            size(groups[first]).saturating_mul(size(groups[second])).saturating_mul(span)
        };
        let words = pairs(groups.len()).map(table_words).fold(0, usize::saturating_add);
        if words > MAX_WORDS || words / shape.width > count * pairs(groups.len()).count() {
            return Ok(false);
        }
        self.thresholds.note(if groups.len() < digits.len() { "bundled pairs" } else { "pairs" });
        thread.spend(count * groups.len() * groups.len(), self)?;

        let mut cells = std::mem::take(&mut thread.cells);
        count_pairs(thread, shape, table, rows, &groups, keys, at_least(&mut cells, words));
        let mut rest = &cells[..words];
        for (first, second) in pairs(groups.len()) {
            let (joint, a, b) =
                (rest.split_off(..table_words((first, second))).unwrap_or_default(), groups[first], groups[second]);
            self.emit_pairs(thread, table, node, joint, a, b)?;
            // The pairs within a group come from the first table that has it.
            if (first, second) == (0, 1) && a.len() > 1 {
                let mut alone = vec![0; size(a) * span];
                joint
                    .chunks_exact(span)
                    .enumerate()
                    .for_each(|(index, part)| add(shape, &mut alone[index / size(b) * span..][..span], part));
                self.emit_within(thread, table, node, alone, a)?;
            }
            if first == 0 && b.len() > 1 {
                self.emit_within(thread, table, node, sum_leading(shape, joint, size(a)), b)?;
            }
        }
        cells[..words].fill(0);
        thread.cells = cells;
        Ok(true)
    }

    /// Emits the pairs of columns of one group, whose joint cells are `cells`.
    fn emit_within(
        &self,
        thread: &mut ThreadState,
        table: Table,
        node: NodeId,
        mut cells: Vec<u64>,
        group: &[Digit],
    ) -> Result<(), Stopped> {
        for first in 0..group.len() - 1 {
            self.emit_pairs(thread, table, node, &cells, &group[first..=first], &group[first + 1..])?;
            cells = sum_leading(self.codebook.lanes.shape, &cells, group[first].base());
        }
        Ok(())
    }

    /// Emits each column of `a` with each of `b`, from cells laid out as `[a…, b…, key]`.
    fn emit_pairs(
        &self,
        thread: &mut ThreadState,
        table: Table,
        node: NodeId,
        cells: &[u64],
        a: &[Digit],
        b: &[Digit],
    ) -> Result<(), Stopped> {
        let shape = self.codebook.lanes.shape;
        let pair = |thread: &ThreadState, digit: &Digit, value: usize| Pair {
            dimension: self.dimensions[digit.rank] as u32,
            code: table.layout.items[thread.survivors[digit.survivors.start + value - 1].item].code,
        };
        for (position, first) in a.iter().enumerate() {
            let Some(child) = self.steps.gain(&mut { node }, first.rank) else { continue };
            let by_first = keep(shape, cells, a, position);
            for (value, cells) in by_first.chunks_exact(by_first.len() / first.base()).enumerate().skip(1) {
                thread.region.push(pair(thread, first, value));
                for (position, second) in b.iter().enumerate() {
                    let Some(grandchild) = self.steps.gain(&mut { child }, second.rank) else { continue };
                    let is_wanted = self.steps.get(grandchild).is_wanted;
                    let by_second = keep(shape, cells, b, position);
                    for (value, cells) in by_second.chunks_exact(by_second.len() / second.base()).enumerate().skip(1) {
                        if self.judge(&mut thread.verdict, cells, true) && is_wanted {
                            thread.emit_child(self, pair(thread, second, value), cells)?;
                        }
                    }
                }
                thread.region.pop();
            }
        }
        Ok(())
    }
}

/// Sums out the leading axis: from cells laid out as `[count, rest]` to `[rest]`.
fn sum_leading(shape: Mixed, cells: &[u64], count: usize) -> Vec<u64> {
    let mut sums = vec![0; cells.len() / count];
    cells.chunks_exact(cells.len() / count).for_each(|part| add(shape, &mut sums, part));
    sums
}

/// Adds each row to one cell in the table of each pair of groups.
fn count_pairs(
    thread: &mut ThreadState,
    shape: Mixed,
    table: Table,
    rows: RegionRows,
    groups: &[&[Digit]],
    keys: usize,
    cells: &mut [u64],
) {
    let (layout, ThreadState { bits, survivors, block, .. }) = (table.layout, thread);
    let width = shape.width;
    // For each item, what it adds to its group's joint value.
    let worth = at_least(bits, layout.items.len());
    for group in groups {
        for (position, digit) in group.iter().enumerate() {
            let unit = size(&group[position + 1..]) as u64;
            survivors[digit.survivors.clone()]
                .iter()
                .zip(1..)
                .for_each(|(survivor, value)| worth[survivor.item] = value * unit);
        }
    }
    let (mut values, mut within): (Vec<Vec<u32>>, Vec<Vec<u32>>) =
        (vec![Vec::new(); groups.len()], vec![Vec::new(); groups.len()]);
    let (mut offsets, mut starts, mut words) = (Vec::new(), Vec::new(), Vec::new());
    rows.for_each_block(layout, block, |rows| {
        kernels::extract(layout, rows, layout.key, width, &mut offsets);
        let mut loaded = usize::MAX;
        for ((group, values), within) in groups.iter().zip(&mut values).zip(&mut within) {
            values.clear();
            values.resize(offsets.len(), 0);
            for Digit { target: Target { field, first }, .. } in *group {
                if std::mem::replace(&mut loaded, field.word) != field.word {
                    kernels::extract_word(layout, rows, field.word, &mut words);
                }
                add_worth(values, &words, *field, &worth[*first..]);
            }
            // Where the row's cell is among those of one value of an earlier group.
            within.clear();
            within.extend(values.iter().zip(&offsets).map(|(value, offset)| value * (keys * width) as u32 + offset));
        }
        let mut rest = &mut *cells;
        for (first, second) in pairs(groups.len()) {
            let step = size(groups[second]) * keys * width;
            let pair_cells = rest.split_off_mut(..size(groups[first]) * step).unwrap_or_default();
            starts.clear();
            starts
                .extend(values[first].iter().zip(&within[second]).map(|(value, within)| value * step as u32 + within));
            with_fold!(shape, |fold| kernels::scatter(fold, layout, rows, &starts, pair_cells));
        }
    });
    survivors.iter().for_each(|survivor| worth[survivor.item] = 0);
}

#[inline(never)]
fn add_worth(values: &mut [u32], words: &[u64], field: Field, worth: &[u64]) {
    values
        .iter_mut()
        .zip(words)
        .for_each(|(value, word)| *value += worth[(word >> field.shift & field.mask) as usize] as u32);
}
