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
pub(super) fn recode(
    fold: impl Fold,
    from: &Layout,
    to: &Layout,
    sources: &[Target],
    bits: &[u64],
    rows: &mut [u64],
) -> usize {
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
        for lane in 0..fold.width().min(old - from.words) {
            rows[written + to.words + lane] = rows[start + from.words + lane];
        }
        written += if live == 0 { 0 } else { new };
    }
    written
}
