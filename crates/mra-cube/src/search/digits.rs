//! A region's surviving columns as *digits*: 0 for a pruned value, or the survivor's position from 1. Several digits make
//! one joint value, which numbers a cell.

use std::ops::Range;

use super::Search;
use super::kernels;
use super::layout::{Field, Layout};
use super::thread_state::{Survivor, ThreadState};
use crate::family::NodeId;
use crate::regions::batch::Pair;

#[derive(Clone)]
pub(super) struct Digit {
    field: Field,
    items: Range<usize>,
    pub rank: usize,
    /// Its part of the region's survivors.
    survivors: Range<usize>,
}

/// Two digits, each with its value. The one of lower rank is first.
pub(super) type Grandchild<'a> = [(&'a Digit, usize); 2];

impl Digit {
    /// In the order of their ranks.
    pub fn all_of(layout: &Layout, survivors: &[Survivor]) -> Vec<Self> {
        let mut end = 0;
        let digit = |survivors: &[Survivor]| {
            let column = &layout.columns[survivors[0].column];
            end += survivors.len();
            Self {
                field: column.field,
                items: column.items.clone(),
                rank: column.rank,
                survivors: end - survivors.len()..end,
            }
        };
        survivors.chunk_by(|a, b| a.column == b.column).map(digit).collect()
    }

    /// The position in the layout of the item that a value stands for.
    pub fn item(&self, survivors: &[Survivor], value: usize) -> usize {
        survivors[self.survivors.start + value - 1].item
    }

    pub fn base(&self) -> usize {
        self.survivors.len() + 1
    }
}

/// How many joint values these digits have.
pub(super) fn size(digits: &[Digit]) -> usize {
    digits.iter().map(Digit::base).fold(1, usize::saturating_mul)
}

/// Neighbouring fields are looked up together if their table has at most this many entries.
const MOST_ENTRIES: usize = 1 << 10;

/// One or several neighbouring digits' bits in a row, and what each of their values adds to the joint value.
struct Lookup {
    field: Field,
    worth: Vec<u32>,
}

impl Lookup {
    /// Takes in `next`, if its bits come straight after these and the table stays within `most` entries.
    fn join(&mut self, next: &Self, most: usize) -> bool {
        let (Field { word, shift, mask }, bits) = (self.field, self.field.mask.count_ones());
        let entries = (mask as usize + 1).saturating_mul(next.field.mask as usize + 1);
        let joins = next.field.word == word && next.field.shift == shift + bits && entries <= most;
        if joins {
            self.worth = next.worth.iter().flat_map(|high| self.worth.iter().map(move |low| low + high)).collect();
            self.field.mask |= next.field.mask << bits;
        }
        joins
    }
}

/// Reads the joint values of some groups of digits out of rows.
pub(super) struct JointValues<'a> {
    layout: &'a Layout,
    groups: Vec<Vec<Lookup>>,
}

impl<'a> JointValues<'a> {
    pub fn new(layout: &'a Layout, survivors: &[Survivor], groups: &[Vec<Digit>]) -> Self {
        let lookups = |group: &Vec<Digit>| {
            let lookup = |(position, digit): (usize, &Digit)| {
                let (mut worth, unit) = (vec![0; digit.field.mask as usize + 1], size(&group[position + 1..]) as u32);
                for (survivor, value) in survivors[digit.survivors.clone()].iter().zip(1..) {
                    worth[survivor.item - digit.items.start] = value * unit;
                }
                Lookup { field: digit.field, worth }
            };
            let mut lookups = Vec::from_iter(group.iter().enumerate().map(lookup));
            lookups.sort_by_key(|lookup| (lookup.field.word, lookup.field.shift));
            // A small group belongs to few rows, which would not repay a large table.
            lookups.dedup_by(|next, last| last.join(next, size(group).saturating_mul(8).min(MOST_ENTRIES)));
            lookups
        };
        Self { layout, groups: groups.iter().map(lookups).collect() }
    }

    /// Gives each group a list, with a value for each row. `words` is scratch space.
    pub fn read(&self, rows: &[u64], words: &mut Vec<u64>, values: &mut Vec<Vec<u32>>) {
        let mut loaded = usize::MAX;
        values.resize(self.groups.len(), Vec::new());
        for (group, values) in self.groups.iter().zip(values) {
            values.resize(rows.len() / self.layout.stride(), 0);
            let runs = group.chunk_by(|a, b| a.field.word == b.field.word).flat_map(|in_word| in_word.chunks(2));
            for (position, lookups) in runs.enumerate() {
                if std::mem::replace(&mut loaded, lookups[0].field.word) != lookups[0].field.word {
                    kernels::extract_word(self.layout, rows, loaded, words);
                }
                match (position, lookups) {
                    (0, [a, b]) => add_worth::<2, false>(values, words, [a, b]),
                    (_, [a, b]) => add_worth::<2, true>(values, words, [a, b]),
                    (0, _) => add_worth::<1, false>(values, words, [&lookups[0]]),
                    _ => add_worth::<1, true>(values, words, [&lookups[0]]),
                }
            }
        }
    }
}

/// Sets `values` to what the lookups give for `words`, or `ADDS` that to them.
#[inline(never)]
fn add_worth<const LOOKUPS: usize, const ADDS: bool>(values: &mut [u32], words: &[u64], lookups: [&Lookup; LOOKUPS]) {
    // A table that is known to be as long as its mask allows needs no checks.
    let lookups =
        lookups.map(|Lookup { field, worth }| (field.shift, field.mask as u32, &worth[..=field.mask as u32 as usize]));
    let worth = |word: u64| {
        lookups.iter().map(|(shift, mask, worth)| worth[((word >> shift) as u32 & mask) as usize]).sum::<u32>()
    };
    let set = |value: &mut u32, worth: u32| *value = if ADDS { *value + worth } else { worth };
    let ((fours, rest), (word_fours, last_words)) = (values.as_chunks_mut::<4>(), words.as_chunks::<4>());
    for (four, words) in fours.iter_mut().zip(word_fours) {
        let worths = [worth(words[0]), worth(words[1]), worth(words[2]), worth(words[3])];
        four.iter_mut().zip(worths).for_each(|(value, worth)| set(value, worth));
    }
    rest.iter_mut().zip(last_words).for_each(|(value, &word)| set(value, worth(word)));
}

impl Search<'_> {
    /// Whether a grandchild is wanted. `None` if the family does not lead there.
    #[inline]
    pub(super) fn is_wanted(&self, node: NodeId, [(first, _), (second, _)]: Grandchild) -> Option<bool> {
        let child = self.steps.gain(&mut { node }, first.rank)?;
        Some(self.steps.get(self.steps.gain(&mut { child }, second.rank)?).is_wanted)
    }

    /// The attribute that a digit's value stands for.
    pub(super) fn attribute(&self, thread: &ThreadState, layout: &Layout, (digit, value): (&Digit, usize)) -> Pair {
        let item = digit.item(&thread.survivors, value);
        Pair { dimension: self.dimensions[digit.rank] as u32, code: layout.items[item].code }
    }
}
