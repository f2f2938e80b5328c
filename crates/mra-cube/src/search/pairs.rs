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

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

use super::count::RegionRows;
use super::descend::Table;
use super::kernels::{self, Target};
use super::layout::{Field, Layout};
use super::thread_state::{Survivor, ThreadState, at_least};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::lanes::{Fold, Mixed, with_fold};
use crate::regions::Pair;

/// The most joint values in a group of several columns.
const MAX_GROUP: usize = 128;

/// The most words in the table of two such groups, so that wide states stay in the cache.
const TABLE_WORDS: usize = 3 << 15;

/// A surviving column, as a digit of its group's joint value: 0 for a pruned value, or the survivor's position from 1.
pub(super) struct Digit {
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
fn keep<'a>(shape: Mixed, cells: &'a [u64], digits: &[Digit], kept: usize) -> Cow<'a, [u64]> {
    if digits.len() == 1 {
        return cells.into();
    }
    let (rest, later) = (cells.len() / size(digits), size(&digits[kept + 1..]));
    let mut sums = vec![0; digits[kept].base() * rest];
    for (index, part) in cells.chunks_exact(rest).enumerate() {
        add(shape, &mut sums[index / later % digits[kept].base() * rest..][..rest], part);
    }
    sums.into()
}

fn add(shape: Mixed, into: &mut [u64], from: &[u64]) {
    with_fold!(shape, |fold| into
        .chunks_exact_mut(fold.width())
        .zip(from.chunks_exact(fold.width()))
        .for_each(|(into, from)| fold.fold(into, from)));
}

/// Receives a grandchild's two digits, each with its value, and its cells.
type Visit<'v> = dyn FnMut([(&Digit, usize); 2], &[u64]) -> Result<(), Stopped> + 'v;

/// A table for each pair of groups, with `keys` cells to a joint value.
pub(super) struct Tables<'a> {
    shape: Mixed,
    groups: Vec<&'a [Digit]>,
    keys: usize,
}

impl<'a> Tables<'a> {
    /// For so many `rows`. `None` if the tables would be too large for them.
    pub fn new(search: &Search, digits: &'a [Digit], rows: usize, keys: usize) -> Option<Self> {
        let shape = search.codebook.lanes.shape;
        let cells = (rows / keys / search.thresholds.rows_per_pair_cell).min(TABLE_WORDS / keys / shape.width);
        let tables = Self { shape, groups: bundle(digits, cells.isqrt().min(MAX_GROUP)), keys };
        let fits = tables.words() <= search.thresholds.pair_words
            && tables.words() / shape.width <= rows * pairs(tables.groups.len()).count();
        (fits && rows >= search.thresholds.pair_rows).then_some(tables)
    }

    fn words_of(&self, (first, second): (usize, usize)) -> usize {
        size(self.groups[first]).saturating_mul(size(self.groups[second])).saturating_mul(self.keys * self.shape.width)
    }

    pub fn words(&self) -> usize {
        pairs(self.groups.len()).map(|pair| self.words_of(pair)).fold(0, usize::saturating_add)
    }

    /// For each item of `layout`, what it adds to its group's joint value.
    pub fn worth(&self, layout: &Layout, survivors: &[Survivor]) -> Vec<u32> {
        let mut worth = vec![0; layout.items.len()];
        for group in &self.groups {
            for (position, digit) in group.iter().enumerate() {
                let unit = size(&group[position + 1..]) as u32;
                survivors[digit.survivors.clone()]
                    .iter()
                    .zip(1..)
                    .for_each(|(survivor, value)| worth[survivor.item] = value * unit);
            }
        }
        worth
    }

    /// Gives `visit` every pair of surviving values of two columns, always in the same order.
    pub fn visit(&self, mut cells: &[u64], visit: &mut Visit) -> Result<(), Stopped> {
        let (shape, span) = (self.shape, self.keys * self.shape.width);
        for (first, second) in pairs(self.groups.len()) {
            let (joint, a, b) = (
                cells.split_off(..self.words_of((first, second))).unwrap_or_default(),
                self.groups[first],
                self.groups[second],
            );
            self.visit_across(joint, a, b, visit)?;
            // The pairs within a group come from the first table that has it.
            if (first, second) == (0, 1) && a.len() > 1 {
                let mut alone = vec![0; size(a) * span];
                joint
                    .chunks_exact(span)
                    .enumerate()
                    .for_each(|(index, part)| add(shape, &mut alone[index / size(b) * span..][..span], part));
                self.visit_within(alone, a, visit)?;
            }
            if first == 0 && b.len() > 1 {
                self.visit_within(sum_leading(shape, joint, size(a)), b, visit)?;
            }
        }
        Ok(())
    }

    /// The pairs of columns of one group, whose joint cells are `cells`.
    fn visit_within(&self, mut cells: Vec<u64>, group: &[Digit], visit: &mut Visit) -> Result<(), Stopped> {
        for first in 0..group.len() - 1 {
            self.visit_across(&cells, &group[first..=first], &group[first + 1..], visit)?;
            cells = sum_leading(self.shape, &cells, group[first].base());
        }
        Ok(())
    }

    /// Each column of `a` with each of `b`, from cells laid out as `[a…, b…, key]`.
    fn visit_across(&self, cells: &[u64], a: &[Digit], b: &[Digit], visit: &mut Visit) -> Result<(), Stopped> {
        for (position, first) in a.iter().enumerate() {
            let by_first = keep(self.shape, cells, a, position);
            for (value, cells) in by_first.chunks_exact(by_first.len() / first.base()).enumerate().skip(1) {
                for (position, second) in b.iter().enumerate() {
                    let by_second = keep(self.shape, cells, b, position);
                    for (other, cells) in by_second.chunks_exact(by_second.len() / second.base()).enumerate().skip(1) {
                        visit([(first, value), (second, other)], cells)?;
                    }
                }
            }
        }
        Ok(())
    }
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
        let (layout, count, mut end) = (table.layout, rows.count(table.layout), 0);
        if count < self.thresholds.pair_rows || self.tracks_rows || self.sorts_rows {
            return Ok(false);
        }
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
        let Some(tables) = Tables::new(self, &digits, count, self.codebook.key_count().unwrap_or(1)) else {
            return self.search_pairs_by_key(thread, layout, rows, node, &digits);
        };
        self.thresholds.note(if tables.groups.len() < digits.len() { "bundled pairs" } else { "pairs" });
        thread.spend(count * tables.groups.len() * tables.groups.len(), self)?;

        let (mut cells, words) = (std::mem::take(&mut thread.cells), tables.words());
        self.count_pairs(thread, layout, rows, &tables, at_least(&mut cells, words));
        tables.visit(&cells, &mut |values, cells| match self.is_wanted(node, values) {
            Some(is_wanted) if self.judge(&mut thread.verdict, cells, true) && is_wanted => {
                let pairs = self.attributes(thread, layout, values);
                thread.emit_grandchild(self, pairs, cells)
            }
            _ => Ok(()),
        })?;
        cells[..words].fill(0);
        thread.cells = cells;
        Ok(true)
    }

    /// Whether a grandchild is wanted. `None` if the family does not lead there.
    #[inline]
    pub(super) fn is_wanted(&self, node: NodeId, [(first, _), (second, _)]: [(&Digit, usize); 2]) -> Option<bool> {
        let child = self.steps.gain(&mut { node }, first.rank)?;
        Some(self.steps.get(self.steps.gain(&mut { child }, second.rank)?).is_wanted)
    }

    pub(super) fn attributes(&self, thread: &ThreadState, layout: &Layout, values: [(&Digit, usize); 2]) -> [Pair; 2] {
        values.map(|(digit, value)| Pair {
            dimension: self.dimensions[digit.rank] as u32,
            code: layout.items[thread.survivors[digit.survivors.start + value - 1].item].code,
        })
    }

    /// Adds each row to one cell in each table, on several threads if there are many.
    pub(super) fn count_pairs(
        &self,
        thread: &mut ThreadState,
        layout: &Layout,
        rows: RegionRows,
        tables: &Tables,
        cells: &mut [u64],
    ) {
        let worth = tables.worth(layout, &thread.survivors);
        let shares = rayon::current_num_threads().min(rows.count(layout) / self.thresholds.huge_rows);
        match rows {
            RegionRows::Copied(rows) if shares > 1 => {
                self.thresholds.note("pairs in parallel");
                let count_share = |rows: &[u64]| {
                    let mut own = vec![0; cells.len()];
                    count(tables, layout, RegionRows::Copied(rows), &mut Vec::new(), &worth, &mut own);
                    own
                };
                let share = (rows.len() / layout.stride()).div_ceil(shares) * layout.stride();
                rows.par_chunks(share)
                    .map(count_share)
                    .collect::<Vec<_>>()
                    .iter()
                    .for_each(|own| add(tables.shape, cells, own));
            }
            _ => count(tables, layout, rows, &mut thread.block, &worth, cells),
        }
    }
}

/// Sums out the leading axis: from cells laid out as `[count, rest]` to `[rest]`.
fn sum_leading(shape: Mixed, cells: &[u64], count: usize) -> Vec<u64> {
    let mut sums = vec![0; cells.len() / count];
    cells.chunks_exact(cells.len() / count).for_each(|part| add(shape, &mut sums, part));
    sums
}

/// Adds each row to one cell in each table. `block` is scratch space.
pub(super) fn count(
    tables: &Tables,
    layout: &Layout,
    rows: RegionRows,
    block: &mut Vec<u64>,
    worth: &[u32],
    cells: &mut [u64],
) {
    let (shape, groups, keys, width) = (tables.shape, &tables.groups, tables.keys, tables.shape.width);
    let (mut values, mut within): (Vec<Vec<u32>>, Vec<Vec<u32>>) =
        (vec![Vec::new(); groups.len()], vec![Vec::new(); groups.len()]);
    let (mut offsets, mut starts, mut words) = (Vec::new(), Vec::new(), Vec::new());
    rows.for_each_block(layout, block, |rows| {
        kernels::extract(layout, rows, if keys > 1 { layout.key } else { Field::default() }, width, &mut offsets);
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
}

#[inline(never)]
fn add_worth(values: &mut [u32], words: &[u64], field: Field, worth: &[u32]) {
    values.iter_mut().zip(words).for_each(|(value, word)| *value += worth[(word >> field.shift & field.mask) as usize]);
}
