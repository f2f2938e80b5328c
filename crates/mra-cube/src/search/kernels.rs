//! The loops over packed rows. `rows` is always a whole number of rows in the given layout.

use std::hint::black_box;

use super::count::CACHED_WORDS;
use super::layout::{Field, Layout};
use crate::lanes::Fold;

/// Rows whose cache misses are taken together.
const LOOKAHEAD: usize = 32;

/// A field, and the cell that its value 0 has.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub field: Field,
    pub first: usize,
}

/// Adds each row to one cell for each target. With `keys` above 1, each item has that many cells.
pub(super) fn count(
    fold: impl Fold,
    layout: &Layout,
    rows: &[u64],
    targets: &[Target],
    keys: usize,
    cells: &mut [u64],
) {
    let key = if keys > 1 { layout.key } else { Field::default() };
    let step = keys * fold.width();
    for row in rows.chunks_exact(layout.stride()) {
        let (words, state) = row.split_at(layout.words);
        let state = &state[..fold.width()];
        let offset = key.get(words) * fold.width();
        for target in targets {
            let cell = (target.first + target.field.get(words)) * step + offset;
            fold.fold(&mut cells[cell..cell + fold.width()], state);
        }
    }
}

/// Like [`count`] without keys, and lists the cells it fills, for when most stay empty.
pub(super) fn count_sparse(
    fold: impl Fold,
    layout: &Layout,
    rows: &[u64],
    targets: &[Target],
    cells: &mut [u64],
    filled: &mut Vec<u32>,
) {
    for row in rows.chunks_exact(layout.stride()) {
        let (words, state) = row.split_at(layout.words);
        for target in targets {
            let item = target.first + target.field.get(words);
            let cell = &mut cells[item * fold.width()..][..fold.width()];
            if cell[0] == 0 {
                filled.push(item as u32);
            }
            fold.fold(cell, state);
        }
    }
}

/// Rewrites rows in place for the narrower layout `to`, whose columns come from `sources`.
/// `bits` has the new field, already shifted, for each old item. Rows with no live value are dropped.
pub(super) fn recode(
    fold: impl Fold,
    from: &Layout,
    to: &Layout,
    sources: &[Target],
    bits: &[u64],
    rows: &mut Vec<u64>,
) {
    let (old, new, carried) = (from.stride(), to.stride(), from.carried());
    let mut words = vec![0; if to.words > 1 { to.words } else { 0 }];
    let mut written = 0;
    for start in (0..rows.len()).step_by(old) {
        let row = &rows[start..start + old];
        let field_of = |source: &Target| bits[source.first + source.field.get(row)];
        let live = if to.words == 1 {
            let live = sources.iter().fold(0, |live, source| live | field_of(source));
            rows[written] = live | row[0] & carried;
            live
        } else {
            words.fill(0);
            sources.iter().zip(&to.columns).for_each(|(source, column)| words[column.field.word] |= field_of(source));
            let live = words.iter().fold(0, |live, word| live | word);
            words[0] |= row[0] & carried;
            rows[written..written + to.words].copy_from_slice(&words);
            live
        };
        for lane in 0..fold.width() {
            rows[written + to.words + lane] = rows[start + from.words + lane];
        }
        written += if live == 0 { 0 } else { new };
    }
    rows.truncate(written);
}

/// Merges rows that are equal in their key and in the columns from `first_column` on.
pub(super) fn collapse(
    fold: impl Fold,
    layout: &Layout,
    first_column: usize,
    rows: &[u64],
    slots: &mut Vec<u32>,
    into: &mut Vec<u64>,
) {
    let stride = layout.stride();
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
    slots.resize((4 * rows.len() / stride).clamp(4, 1 << 14).next_power_of_two(), 0);
    let mut distinct = 0;
    for (number, row) in rows.chunks_exact(stride).enumerate() {
        if number % LOOKAHEAD == 0 && into.len() > CACHED_WORDS / 8 {
            // Loads that do not wait for each other bring the next rows' slots and partners into the cache.
            let mut partners = [0; LOOKAHEAD];
            let ahead = rows[number * stride..].chunks_exact(stride);
            partners.iter_mut().zip(ahead).for_each(|(partner, row)| *partner = slots[slot_of(row, slots)]);
            black_box(partners.iter().fold(0, |sum, partner| sum ^ into[partner.saturating_sub(1) as usize * stride]));
        }
        let mut slot = slot_of(row, slots);
        // A slot holds a row's number plus one.
        while slots[slot] != 0 && !equal(&into[(slots[slot] - 1) as usize * stride..], row) {
            slot = (slot + 1) & (slots.len() - 1);
        }
        if slots[slot] != 0 {
            fold.fold(&mut into[(slots[slot] - 1) as usize * stride + layout.words..], &row[layout.words..]);
            continue;
        }
        into.extend(row.iter().copied());
        distinct += 1;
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
