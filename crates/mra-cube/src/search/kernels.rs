//! The loops over packed rows. `rows` is always a whole number of rows in the given layout.

use super::layout::{Field, Layout};
use crate::state::lanes::Fold;

/// A field to count by, and the first of its cells, which is for value 0.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub field: Field,
    pub first: usize,
}

/// Adds each row's lanes to the cell that starts at its entry of `starts`.
#[inline(never)]
pub(super) fn scatter(fold: impl Fold, layout: &Layout, rows: &[u64], starts: &[u32], cells: &mut [u64]) {
    fold.scatter(rows, layout.row_lanes(), starts, cells);
}

/// One field of each row, times `factor`.
pub(super) fn extract(layout: &Layout, rows: &[u64], field: Field, factor: usize, into: &mut Vec<u32>) {
    into.clear();
    into.extend(rows.chunks_exact(layout.stride()).map(move |row| (field.get(row) * factor) as u32));
}

/// One word of each row.
pub(super) fn extract_word(layout: &Layout, rows: &[u64], word: usize, into: &mut Vec<u64>) {
    into.clear();
    into.extend(rows.chunks_exact(layout.stride()).map(move |row| row[word]));
}

/// Like [`count`], a target at a time, for a block of many rows that is in the cache.
pub(super) fn count_block(
    fold: impl Fold,
    layout: &Layout,
    rows: &[u64],
    targets: &[Target],
    keys: usize,
    cells: &mut [u64],
) {
    let (step, mut offsets, mut starts) = (keys * fold.width(), Vec::new(), Vec::new());
    let (mut words, mut loaded) = (Vec::new(), usize::MAX);
    let (key, only_key) = (layout.key_among(keys), if keys > 1 { layout.only_key(rows) } else { Some(0) });
    for &Target { field, first } in targets {
        if std::mem::replace(&mut loaded, field.word) != field.word {
            extract_word(layout, rows, field.word, &mut words);
        }
        if let Some(key) = only_key {
            starts.clear();
            starts.extend(words.iter().map(move |&word| field.of(word) * step as u32));
            scatter(fold, layout, rows, &starts, &mut cells[first * step + key * fold.width()..]);
            continue;
        }
        match offsets.is_empty() {
            true if field.word == key.word => {
                offsets.extend(words.iter().map(|&word| key.of(word) * fold.width() as u32))
            }
            true => extract(layout, rows, key, fold.width(), &mut offsets),
            false => {}
        }
        starts.clear();
        starts.extend(words.iter().zip(&offsets).map(move |(&word, offset)| field.of(word) * step as u32 + offset));
        scatter(fold, layout, rows, &starts, &mut cells[first * step..]);
    }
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
    let key = layout.key_among(keys);
    let (step, lanes) = (keys * fold.width(), layout.row_lanes());
    for row in rows.chunks_exact(lanes.stride) {
        let offset = key.get(row) * fold.width();
        for target in targets {
            let cell = (target.first + target.field.get(row)) * step + offset;
            fold.fold_row(&mut cells[cell..cell + fold.width()], row, lanes);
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
    let lanes = layout.row_lanes();
    for row in rows.chunks_exact(lanes.stride) {
        for target in targets {
            let item = target.first + target.field.get(row);
            let cell = &mut cells[item * fold.width()..][..fold.width()];
            if cell[0] == 0 {
                filled.push(item as u32);
            }
            fold.fold_row(cell, row, lanes);
        }
    }
}

/// Rewrites rows in place for the narrower layout `to`, whose columns come from `sources`.
/// `bits` has the new field, already shifted, for each old item. Rows with no live value are dropped.
/// Returns how many words are left.
pub(super) fn recode(from: &Layout, to: &Layout, sources: &[Target], bits: &[u64], rows: &mut [u64]) -> usize {
    // Strides that are known need no call to copy a row.
    match (from.words, from.stride()) {
        (1, 2) => recode_as([1, 2, 1], (from, to), sources, bits, rows),
        (1, 3) => recode_as([1, 3, 1], (from, to), sources, bits, rows),
        (1, 4) => recode_as([1, 4, 1], (from, to), sources, bits, rows),
        (1, 5) => recode_as([1, 5, 1], (from, to), sources, bits, rows),
        (1, 6) => recode_as([1, 6, 1], (from, to), sources, bits, rows),
        (words, stride) => recode_as([words, stride, to.words], (from, to), sources, bits, rows),
    }
}

/// The rows that are recoded together, a column at a time.
const RECODED_ROWS: usize = 64;

#[inline(always)]
fn recode_as(
    [old_words, stride, new_words]: [usize; 3],
    (from, to): (&Layout, &Layout),
    sources: &[Target],
    bits: &[u64],
    rows: &mut [u64],
) -> usize {
    let (mut first_word, mut later_words, mut written) = ([0; RECODED_ROWS], vec![[0; RECODED_ROWS]; new_words - 1], 0);
    for start in (0..rows.len()).step_by(RECODED_ROWS * stride) {
        let block = start..rows.len().min(start + RECODED_ROWS * stride);
        std::iter::once(&mut first_word).chain(&mut later_words).for_each(|word| word.fill(0));
        for (Target { field, first }, column) in sources.iter().zip(&to.columns) {
            let (bits, old_word) = (&bits[*first..], if old_words == 1 { 0 } else { field.word });
            let words = column.field.word.checked_sub(1).map_or(&mut first_word, |later| &mut later_words[later]);
            for (word, row) in words.iter_mut().zip(rows[block.clone()].chunks_exact(stride)) {
                *word |= bits[field.of(row[old_word]) as usize];
            }
        }
        for (at, row) in block.step_by(stride).enumerate() {
            let (mut live, carried) = (first_word[at], rows[row] & from.carried());
            rows.copy_within(row + old_words..row + stride, written + new_words);
            rows[written] = live | carried;
            for (word, words) in later_words.iter().enumerate().take(new_words - 1) {
                rows[written + 1 + word] = words[at];
                live |= words[at];
            }
            written += if live == 0 { 0 } else { stride - old_words + new_words };
        }
    }
    written
}
