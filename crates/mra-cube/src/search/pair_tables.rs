//! The tables in which the [pair kernel](super::pairs) counts: one for each pair of groups of digits.

use std::borrow::Cow;

use rayon::prelude::*;

use super::Stopped;
use super::count::RegionRows;
use super::digits::{Digit, Grandchild, JointValues, size};
use super::kernels;
use super::layout::Layout;
use super::pack::SORTED_KEYS;
use crate::Thresholds;
use crate::state::lanes::{Addends, Fold, Mixed, with_fold};

/// The limits that are tried on the joint values of a group.
const GROUP_SIZES: [usize; 9] = [1, 16, 32, 48, 72, 108, 160, 256, 512];

/// An update costs about twice as much in tables of this many words as in small ones.
const CACHE_WORDS: f64 = 400_000.0;

/// Puts each digit, the largest first, in the fullest group that it does not take past `limit` joint values.
fn bundle(digits: &[Digit], limit: usize) -> Vec<Vec<Digit>> {
    let (mut groups, mut digits) = (Vec::<Vec<Digit>>::new(), digits.to_vec());
    digits.sort_by_key(|digit| std::cmp::Reverse(digit.base()));
    for digit in digits {
        match groups.iter_mut().filter(|group| size(group) * digit.base() <= limit).max_by_key(|group| size(group)) {
            Some(group) => group.push(digit),
            None => groups.push(vec![digit]),
        }
    }
    groups
}

/// The pairs of positions below `count`, the lower one first.
pub(super) fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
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

pub(super) fn add(shape: Mixed, into: &mut [u64], from: &[u64]) {
    // Where every lane adds, one flat loop vectorises whatever the width.
    if shape.sums == shape.width {
        return into
            .iter_mut()
            .zip(from)
            .for_each(|(into, &from)| *into = (f64::from_bits(*into) + f64::from_bits(from)).to_bits());
    }
    into.chunks_exact_mut(shape.width)
        .zip(from.chunks_exact(shape.width))
        .for_each(|(into, from)| shape.fold(into, from));
}

/// Sums out the leading axis: from cells laid out as `[count, rest]` to `[rest]`.
fn sum_leading(shape: Mixed, cells: &[u64], count: usize) -> Vec<u64> {
    let mut sums = vec![0; cells.len() / count];
    cells.chunks_exact(cells.len() / count).for_each(|part| add(shape, &mut sums, part));
    sums
}

/// Receives a grandchild and its cells.
type Visit<'v> = dyn FnMut(Grandchild, &[u64]) -> Result<(), Stopped> + 'v;

/// The tables, with `keys` cells to a joint value.
#[derive(Clone)]
pub(super) struct Tables {
    pub groups: Vec<Vec<Digit>>,
    keys: usize,
    /// What a cell holds, if that is not a whole state.
    pub addends: Option<Addends>,
    /// Whether a visit also gives each child, as a pair of one value twice.
    pub has_children: bool,
    shape: Mixed,
}

impl Tables {
    /// The cheapest for so many `rows`, whose states have this `shape`. `None` if all would be too large for them.
    pub fn new(
        digits: &[Digit],
        rows: usize,
        keys: usize,
        (shape, addends): (Mixed, Option<Addends>),
        thresholds: &Thresholds,
    ) -> Option<Self> {
        let mut tables =
            Self { groups: Vec::new(), keys, addends: None, has_children: false, shape }.holding(shape, addends);
        let mut best = (f64::INFINITY, Vec::new());
        // One key's tables are filled at a time, so all of them may take as much memory as splitting the rows would.
        let most_words =
            thresholds.pair_words.max(if keys <= SORTED_KEYS { rows.min(keys * thresholds.pair_words / 4) } else { 0 });
        for limit in GROUP_SIZES.into_iter().take_while(|limit| limit * limit <= rows) {
            tables.groups = bundle(digits, limit);
            let (words, updates) = (tables.words(), rows * pairs(tables.groups.len()).count());
            let (cells, load) =
                (words / tables.shape.width, (words / if keys <= SORTED_KEYS { keys } else { 1 }) as f64 / CACHE_WORDS);
            let cost =
                updates as f64 * (1.0 + (load + load * load) / 2.0) + cells as f64 * thresholds.pair_cell_cost as f64;
            if (1..=most_words).contains(&words) && cells <= updates && cost < best.0 {
                best = (cost, std::mem::take(&mut tables.groups));
            }
        }
        (best.0.is_finite() && rows >= thresholds.pair_rows).then_some(Self { groups: best.1, ..tables })
    }

    /// The same tables, with cells that hold these `addends`, or else states of this `shape`.
    pub fn holding(self, shape: Mixed, addends: Option<Addends>) -> Self {
        Self { shape: addends.as_ref().map_or(shape, |addends| Mixed::of_sums(addends.width())), addends, ..self }
    }

    fn words_of(&self, (first, second): (usize, usize)) -> usize {
        size(&self.groups[first])
            .saturating_mul(size(&self.groups[second]))
            .saturating_mul(self.keys * self.shape.width)
    }

    pub fn words(&self) -> usize {
        pairs(self.groups.len()).map(|pair| self.words_of(pair)).fold(0, usize::saturating_add)
    }

    /// The tables of `rows`, counted on several threads if there are many.
    pub fn count(&self, layout: &Layout, rows: RegionRows, values: &JointValues, thresholds: &Thresholds) -> Vec<u64> {
        // Each share has tables of its own, which its rows must repay.
        let share = (8 * self.words()).clamp(thresholds.count_rows, thresholds.huge_rows).max(self.words() / 2);
        let shares = rayon::current_num_threads().min(rows.count(layout) / share);
        let by_key = match rows.shares(layout, shares) {
            shares if shares.len() > 1 => {
                thresholds.note("pairs in parallel");
                let each: Vec<_> = shares.into_par_iter().map(|rows| self.count_by_key(layout, rows, values)).collect();
                let merged = each.into_iter().reduce(|mut all, share| {
                    add(self.shape, &mut all, &share);
                    all
                });
                merged.unwrap_or_default()
            }
            _ => self.count_by_key(layout, rows, values),
        };
        if self.keys == 1 {
            return by_key;
        }
        let mut cells = vec![0; by_key.len()];
        with_fold!(self.shape, |fold| for (key, from) in by_key.chunks_exact(by_key.len() / self.keys).enumerate() {
            let into = cells[key * fold.width()..].chunks_mut(self.keys * fold.width());
            into.zip(from.chunks_exact(fold.width()))
                .for_each(|(into, from)| into[..fold.width()].copy_from_slice(from));
        });
        cells
    }

    /// Adds each row to one cell in each table. Each key has tables of its own, since rows come a key at a time.
    fn count_by_key(&self, layout: &Layout, rows: RegionRows, reader: &JointValues) -> Vec<u64> {
        let (mut cells, width) = (vec![0; self.words()], self.shape.width);
        let (mut values, mut words, mut lanes) = (Vec::new(), Vec::new(), Vec::new());
        let (mut offsets, mut seconds, mut starts) = (Vec::new(), Vec::new(), Vec::new());
        rows.for_each_block(layout, &mut Vec::new(), |rows| {
            reader.read(rows, &mut words, &mut values);
            self.addends.iter().for_each(|addends| addends.fill(rows, layout.row_lanes(), 0, &mut lanes));
            let only_key = if self.keys > 1 { layout.only_key(rows) } else { Some(0) };
            if only_key.is_none() {
                kernels::extract(layout, rows, layout.key, cells.len() / self.keys / width, &mut offsets);
            }
            let mut start = only_key.unwrap_or(0) * (cells.len() / self.keys);
            for (first, second) in pairs(self.groups.len()) {
                let (step, mut pair) = (size(&self.groups[second]) as u32, [&values[first][..], &values[second]]);
                if only_key.is_none() {
                    seconds.clear();
                    seconds.extend(pair[1].iter().zip(&offsets).map(|(value, offset)| value + offset));
                    pair[1] = &seconds;
                }
                if self.addends.is_some() {
                    with_fold!(self.shape, |fold| fold.scatter_pairs(&lanes, pair, step, &mut cells[start..]));
                } else {
                    starts.clear();
                    starts.extend(
                        pair[0].iter().zip(pair[1]).map(|(first, second)| (first * step + second) * width as u32),
                    );
                    kernels::scatter(self.shape, layout, rows, &starts, &mut cells[start..]);
                }
                start += self.words_of((first, second)) / self.keys;
            }
        });
        cells
    }

    /// `cells` as whole states of `width` words, which may be made in `scratch`.
    #[inline]
    pub fn states<'a>(&self, cells: &'a [u64], width: usize, scratch: &'a mut Vec<u64>) -> &'a [u64] {
        let Some(addends) = self.addends.as_ref().filter(|addends| addends.has_moments() || self.shape.width < width)
        else {
            return cells;
        };
        scratch.clear();
        scratch.resize(self.keys * width, 0);
        cells
            .chunks_exact(self.shape.width)
            .zip(scratch.chunks_exact_mut(width))
            .for_each(|(cell, state)| addends.restore(cell, state));
        scratch
    }

    /// Gives `visit` every pair of surviving values of two columns, always in the same order.
    pub fn visit(&self, mut cells: &[u64], visit: &mut Visit) -> Result<(), Stopped> {
        let (shape, span) = (self.shape, self.keys * self.shape.width);
        for (first, second) in pairs(self.groups.len()) {
            let (joint, a, b) = (
                cells.split_off(..self.words_of((first, second))).unwrap_or_default(),
                &self.groups[first],
                &self.groups[second],
            );
            self.visit_across(joint, a, b, visit)?;
            // The pairs within a group come from the first table that has it.
            if (first, second) == (0, 1) && (a.len() > 1 || self.has_children) {
                let mut alone = vec![0; size(a) * span];
                joint
                    .chunks_exact(span)
                    .enumerate()
                    .for_each(|(index, part)| add(shape, &mut alone[index / size(b) * span..][..span], part));
                self.visit_within(alone, a, visit)?;
            }
            if first == 0 && (b.len() > 1 || self.has_children) {
                self.visit_within(sum_leading(shape, joint, size(a)), b, visit)?;
            }
        }
        Ok(())
    }

    /// The pairs of columns of one group, whose joint cells are `cells`.
    fn visit_within(&self, mut cells: Vec<u64>, group: &[Digit], visit: &mut Visit) -> Result<(), Stopped> {
        for (first, digit) in group.iter().enumerate() {
            if self.has_children {
                let alone = keep(self.shape, &cells, &group[first..], 0);
                for (value, cells) in alone.chunks_exact(alone.len() / digit.base()).enumerate().skip(1) {
                    visit([(digit, value); 2], cells)?;
                }
            }
            self.visit_across(&cells, &group[first..=first], &group[first + 1..], visit)?;
            cells = sum_leading(self.shape, &cells, digit.base());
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
                        let [a, b] = [(first, value), (second, other)];
                        visit(if first.rank < second.rank { [a, b] } else { [b, a] }, cells)?;
                    }
                }
            }
        }
        Ok(())
    }
}
