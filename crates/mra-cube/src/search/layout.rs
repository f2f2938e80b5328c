//! How rows are packed: a few words of bit fields, then the lanes.
//!
//! For example, `device` has the items [pruned, Pixel, iPhone] and takes bits 0 and 1, and `browser`
//! has [pruned, Chrome] and takes bit 2. With no key and no row numbers, and lanes for the row count
//! and `sum(sales)`, a row is three words:
//!
//! ```text
//! device  browser  sales    fields  count  sum
//! Pixel   Chrome   5        0b1_01  1.0    5.0
//! iPhone  Chrome   7        0b1_10  1.0    7.0
//! Pixel   Opera    2        0b0_01  1.0    2.0
//! ```
//!
//! Opera is pruned, so its field holds 0. Until rows are merged every count is 1, and is left out.

use std::ops::Range;

use crate::state::lanes::{Addends, RowLanes, WholeSum};

/// A bit field of a row.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Field {
    pub word: usize,
    pub shift: u32,
    pub mask: u64,
}

impl Field {
    #[inline(always)]
    pub fn get(self, row: &[u64]) -> usize {
        ((row[self.word] >> self.shift) & self.mask) as usize
    }

    /// The same from the field's own word, in arithmetic that vectorises.
    #[inline(always)]
    pub fn of(self, word: u64) -> u32 {
        (word >> self.shift) as u32 & self.mask as u32
    }

    /// The field's bits in their word.
    pub fn bits(self) -> u64 {
        self.mask << self.shift
    }
}

/// A value of a column that has not been pruned.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Item {
    /// The value's code in the cube.
    pub code: u32,
    /// How many input rows have the value, in the region that the table belongs to.
    pub weight: f64,
    /// The best score that the region with this value can hold.
    pub ceiling: f64,
}

/// A dimension. Its field holds the position of the row's value among its items.
#[derive(Clone, Debug)]
pub(super) struct Column {
    /// The dimension's place in the order of the search.
    pub rank: usize,
    pub field: Field,
    /// The first item stands for every value that has been pruned.
    pub items: Range<usize>,
}

/// The layout of one table. Deeper tables have fewer columns and items, and so narrower rows.
#[derive(Clone, Debug, Default)]
pub(super) struct Layout {
    pub words: usize,
    pub lanes: usize,
    /// Whether the first of the `lanes`, the row count, is always 1 and has no word.
    pub omits_count: bool,
    /// A sum that may share a word with that count.
    pub whole_sum: Option<WholeSum>,
    /// Whether the rows are in the order of their keys, as they are if there is no key.
    pub is_sorted_by_key: bool,
    pub key: Field,
    pub source_row: Field,
    pub columns: Vec<Column>,
    pub items: Vec<Item>,
    /// The bits taken in the last word.
    used: u32,
}

impl Layout {
    /// A layout with no columns, for keys below `keys` and row numbers below `source_rows`.
    pub fn new(lanes: usize, keys: usize, source_rows: usize) -> Self {
        let mut layout = Self { words: 1, lanes, ..Self::default() };
        layout.key = layout.allocate(keys);
        layout.source_row = layout.allocate(source_rows);
        layout
    }

    /// The same fields, before another number of lanes, which are all stored.
    pub fn with_lanes(&self, lanes: usize) -> Self {
        Self { lanes, omits_count: false, ..self.clone() }
    }

    /// Drops the columns, and takes the other fields from `parent`.
    pub fn restart(&mut self, parent: &Self) {
        (self.words, self.lanes, self.key, self.source_row) = (1, parent.lanes, parent.key, parent.source_row);
        (self.omits_count, self.is_sorted_by_key) = (parent.omits_count, parent.is_sorted_by_key);
        self.whole_sum = parent.whole_sum;
        self.used = self.carried().count_ones();
        self.columns.clear();
        self.items.clear();
    }

    /// The bits of the key and the row number. They take at most 32 each, so they are in the first word.
    pub fn carried(&self) -> u64 {
        self.key.bits() | self.source_row.bits()
    }

    /// The key's field if cells are split by `keys` of them, and else one that is always 0.
    pub fn key_among(&self, keys: usize) -> Field {
        if keys > 1 { self.key } else { Field::default() }
    }

    /// The key of all these `rows`, if their order shows that they have only one.
    #[inline]
    pub fn only_key(&self, rows: &[u64]) -> Option<usize> {
        let last = &rows[rows.len().checked_sub(self.stride())?..];
        Some(self.key.get(rows)).filter(|key| self.is_sorted_by_key && *key == self.key.get(last))
    }

    /// The word at which `key` or a later one starts, among `rows` that are sorted by key.
    pub fn start_of_key(&self, rows: &[u64], key: usize) -> usize {
        let (mut low, mut high) = (0, rows.len() / self.stride());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) =
                if self.key.get(&rows[middle * self.stride()..]) < key { (middle + 1, high) } else { (low, middle) };
        }
        low * self.stride()
    }

    /// `addends` in as few words as will do for cells of up to so many of these `rows`.
    pub fn narrowed(&self, addends: Option<Addends>, rows: usize) -> Option<Addends> {
        addends.map(|addends| addends.narrowed(self.whole_sum.filter(|_| self.omits_count), rows))
    }

    /// The words in a row.
    #[inline(always)]
    pub fn stride(&self) -> usize {
        self.row_lanes().stride
    }

    #[inline(always)]
    pub fn row_lanes(&self) -> RowLanes {
        let start = self.words - usize::from(self.omits_count);
        RowLanes { stride: start + self.lanes, start, omits_count: self.omits_count }
    }

    /// The places of the lanes that have a word.
    pub fn stored_places(&self) -> Range<usize> {
        usize::from(self.omits_count)..self.lanes
    }

    /// Adds a column, whose values get the positions from 1 on.
    pub fn push_column(&mut self, rank: usize, values: impl Iterator<Item = Item>) -> Field {
        let first = self.items.len();
        self.items.push(Item::default());
        self.items.extend(values);
        let field = self.allocate(self.items.len() - first);
        self.columns.push(Column { rank, field, items: first..self.items.len() });
        field
    }

    fn allocate(&mut self, values: usize) -> Field {
        let bits = values.next_power_of_two().ilog2();
        if self.used + bits > u64::BITS {
            (self.words, self.used) = (self.words + 1, 0);
        }
        self.used += bits;
        Field { word: self.words - 1, shift: self.used - bits, mask: (1 << bits) - 1 }
    }
}

/// How many equally common values would be as hard to guess as these, in a region of `total` rows.
/// The rows that `items` leave over count as one more value.
pub(super) fn perplexity(items: &[Item], total: f64) -> f64 {
    let rest = total - items.iter().map(|item| item.weight).sum::<f64>();
    let shares = items.iter().map(|item| item.weight).chain([rest]).map(|weight| weight / total);
    shares.filter(|&share| share > 0.0).map(|share| -share * share.ln()).sum::<f64>().exp()
}
