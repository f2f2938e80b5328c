//! Merges the rows of a table that are equal in their key and their remaining columns.
//!
//! A large table is collapsed into an array if that has far fewer slots than there are rows, or by hashing if an
//! estimate promises a larger gain. A huge table is collapsed in shares, and sorted rows never are. The sizes are in
//! `thresholds.rs`.

use std::hint::black_box;
use std::ops::Range;

use rayon::prelude::*;

use super::Search;
use super::descend::Table;
use super::kernels;
use super::layout::{Field, Layout, perplexity};
use super::thread_state::ThreadState;
use crate::arrays::counting_sort::BLOCK_ROWS;
use crate::state::lanes::{Fold, ONE, with_fold};

/// The number of rows that are prefetched together.
const LOOKAHEAD: usize = 32;
/// Merged rows of more words than this are no longer in the nearer caches.
const UNCACHED_WORDS: usize = 1 << 15;

/// A field, and the values that it takes: `count` of them, from `first` on.
struct Axis {
    field: Field,
    first: usize,
    count: usize,
}

impl Search<'_> {
    /// The fields that tell rows apart, if all their combinations are few enough for an array.
    fn axes(&self, table: Table, rows: usize, keys: Range<usize>) -> Option<Vec<Axis>> {
        let layout = table.layout;
        let (mut axes, mut cells) = (Vec::new(), keys.len());
        for column in layout.columns[table.first_column..].iter().rev() {
            let items = &layout.items[column.items.clone()];
            cells = cells.checked_mul(items.len() - 1).filter(|cells| *cells <= rows / self.thresholds.array_gain)?;
            let has_no_pruned_value = items.iter().map(|item| item.weight).sum::<f64>() == table.weight;
            let first = usize::from(has_no_pruned_value);
            cells = cells / (items.len() - 1) * (items.len() - first);
            axes.push(Axis { field: column.field, first, count: items.len() - first });
        }
        // The last axis changes most slowly, so the rows stay in the order of their keys.
        axes.push(Axis { field: layout.key, first: keys.start, count: keys.len() });
        (cells <= rows / self.thresholds.array_gain && cells * self.codebook.lanes.shape.width <= u32::MAX as usize)
            .then_some(axes)
    }

    /// Guesses the distinct rows as if the columns were independent, which errs on the high side.
    pub(super) fn should_collapse(&self, table: Table, rows: &[u64]) -> bool {
        let count = rows.len() / table.layout.stride();
        let columns = &table.layout.columns[table.first_column..];
        if count < self.thresholds.collapse_rows || !self.merges_rows || columns.len() < 2 {
            return false;
        }
        let keys = self.codebook.key_count().unwrap_or(1);
        let mut distinct = columns.iter().rev().scan(keys as f64, |distinct, column| {
            *distinct *= perplexity(&table.layout.items[column.items.clone()], table.weight);
            Some(*distinct)
        });
        self.axes(table, count, 0..keys).is_some()
            || distinct.all(|distinct| distinct * self.thresholds.hash_gain as f64 <= count as f64)
    }

    /// A huge table is collapsed in shares, side by side. The few rows that two shares both have stay apart. The
    /// new rows have whole states, even if the table omits its counts or has raw rows.
    pub(super) fn collapse(&self, thread: &mut ThreadState, table: Table, rows: &[u64]) -> Vec<u64> {
        let (stride, mut collapsed) = (table.layout.stride(), thread.rows.take());
        let shares = rayon::current_num_threads().min(rows.len() / stride / self.thresholds.huge_rows);
        if shares < 2 {
            self.collapse_share(table, rows, 1, &mut thread.slots, &mut collapsed);
            return collapsed;
        }
        self.thresholds.note("collapse in parallel");
        let each = rows.par_chunks((rows.len() / stride).div_ceil(shares) * stride).map(|rows| {
            let mut collapsed = Vec::new();
            self.collapse_share(table, rows, shares, &mut Vec::new(), &mut collapsed);
            collapsed
        });
        let whole = each.collect::<Vec<_>>().into_iter().reduce(|mut all, share| {
            all.extend(share);
            all
        });
        whole.unwrap_or_default()
    }

    /// The `rows` are one of so many `shares`, whose array may have up to a cell for each row.
    fn collapse_share(&self, table: Table, rows: &[u64], shares: usize, slots: &mut Vec<u32>, into: &mut Vec<u64>) {
        let (layout, count) = (table.layout, rows.len() / table.layout.stride());
        // A share has only some of the keys, so the array need not cover the others.
        let keys = || {
            if layout.is_sorted_by_key {
                return (layout.key.get(rows), layout.key.get(&rows[rows.len() - layout.stride()..]));
            }
            rows.chunks_exact(layout.stride())
                .map(|row| layout.key.get(row))
                .fold((usize::MAX, 0), |(least, most), key| (least.min(key), most.max(key)))
        };
        let keys = Some(count).filter(|count| *count >= self.thresholds.collapse_rows).map(|_| keys());
        let axes = keys.and_then(|(least, most)| {
            self.axes(table, count * shares.min(self.thresholds.array_gain), least..most + 1)
        });
        self.thresholds.note(if axes.is_some() { "collapse by array" } else { "collapse by hashing" });
        with_fold!(self.codebook.lanes.shape, |fold| match &axes {
            Some(axes) => by_array(fold, layout, axes, rows, into),
            None => by_hashing(fold, layout, table.first_column, rows, slots, into),
        });
        for value in &self.merged_values {
            self.thresholds.note("bounds of merged rows");
            into.chunks_exact_mut(layout.words + self.codebook.lanes.shape.width)
                .for_each(|row| value.tighten(&mut row[layout.words..]));
        }
    }
}

fn by_array(fold: impl Fold, layout: &Layout, axes: &[Axis], rows: &[u64], into: &mut Vec<u64>) {
    let mut cells = vec![0; axes.iter().map(|axis| axis.count).product::<usize>() * fold.width()];
    let (mut starts, mut words) = (Vec::new(), Vec::new());
    for rows in rows.chunks(BLOCK_ROWS * layout.stride()) {
        starts.clear();
        starts.resize(rows.len() / layout.stride(), 0_u32);
        let (mut unit, mut loaded) = (fold.width() as u32, usize::MAX);
        for &Axis { field, first, count } in axes {
            if std::mem::replace(&mut loaded, field.word) != field.word {
                kernels::extract_word(layout, rows, field.word, &mut words);
            }
            let position = |word: u64| ((word >> field.shift & field.mask) as u32).wrapping_sub(first as u32);
            starts
                .iter_mut()
                .zip(&words)
                .for_each(|(start, &word)| *start = start.wrapping_add(position(word).wrapping_mul(unit)));
            unit *= count as u32;
        }
        kernels::scatter(fold, layout, rows, &starts, &mut cells);
    }
    let filled = || cells.chunks_exact(fold.width()).zip(0_u32..).filter(|(cell, _)| cell[0] != 0);
    into.clear();
    into.resize(filled().count() * (layout.words + fold.width()), 0);
    for ((cell, mut index), row) in filled().zip(into.chunks_exact_mut(layout.words + fold.width())) {
        for Axis { field, first, count } in axes {
            row[field.word] |= (u64::from(index % *count as u32) + *first as u64) << field.shift;
            index /= *count as u32;
        }
        row[layout.words..][..fold.width()].copy_from_slice(cell);
    }
}

fn by_hashing(
    fold: impl Fold,
    layout: &Layout,
    first_column: usize,
    rows: &[u64],
    slots: &mut Vec<u32>,
    into: &mut Vec<u64>,
) {
    let (lanes, stride) = (layout.row_lanes(), layout.words + fold.width());
    let first = layout.columns[first_column].field;
    // Columns are packed in order, so the kept ones are the rest of one word and all later words.
    let mask_of = |word: usize| {
        let columns =
            if word == first.word { u64::MAX << first.shift } else { 0_u64.wrapping_sub((word > first.word).into()) };
        columns | if word == 0 { layout.carried() } else { 0 }
    };
    let first_mask = mask_of(0);
    let hash_of = |row: &[u64]| {
        let mix = |hash: u64| (hash ^ (hash >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (1..layout.words).fold(mix(row[0] & first_mask), |hash, word| mix(hash ^ row[word] & mask_of(word)))
    };
    let equal = |a: &[u64], b: &[u64]| {
        (a[0] ^ b[0]) & first_mask == 0 && (1..layout.words).all(|word| (a[word] ^ b[word]) & mask_of(word) == 0)
    };
    let slot_of = |row: &[u64], slots: &[u32]| (hash_of(row) >> (u64::BITS - slots.len().ilog2())) as usize;

    into.clear();
    slots.clear();
    slots.resize((4 * rows.len() / lanes.stride).clamp(4, 1 << 14).next_power_of_two(), 0);
    let mut distinct = 0;
    for (number, row) in rows.chunks_exact(lanes.stride).enumerate() {
        if number % LOOKAHEAD == 0 && into.len() > UNCACHED_WORDS {
            // Loads that do not wait for each other bring the next rows' slots and partners into the cache.
            let mut partners = [0; LOOKAHEAD];
            let ahead = rows[number * lanes.stride..].chunks_exact(lanes.stride);
            partners.iter_mut().zip(ahead).for_each(|(partner, row)| *partner = slots[slot_of(row, slots)]);
            black_box(partners.iter().fold(0, |sum, partner| sum ^ into[partner.saturating_sub(1) as usize * stride]));
        }
        let mut slot = slot_of(row, slots);
        // A slot holds a row's number plus one.
        while slots[slot] != 0 && !equal(&into[(slots[slot] - 1) as usize * stride..], row) {
            slot = (slot + 1) & (slots.len() - 1);
        }
        if slots[slot] != 0 {
            fold.fold_row(&mut into[(slots[slot] - 1) as usize * stride + layout.words..], row, lanes);
            continue;
        }
        match lanes.omits_count {
            true => into.extend(row[..layout.words].iter().chain(&[ONE]).chain(&row[layout.words..])),
            false => into.extend(row.iter().copied()),
        }
        distinct += 1;
        into.resize(distinct as usize * stride, 0);
        slots[slot] = distinct;
        if 3 * distinct as usize > slots.len() {
            let size = 4 * slots.len();
            slots.clear();
            slots.resize(size, 0);
            for (row, number) in into.chunks_exact(stride).zip(1..) {
                let mut slot = slot_of(row, slots);
                while slots[slot] != 0 {
                    slot = (slot + 1) & (size - 1);
                }
                slots[slot] = number;
            }
        }
    }
}
