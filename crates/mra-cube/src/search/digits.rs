//! A region's surviving columns as *digits*: 0 for a pruned value, or the survivor's position from 1. Several digits make
//! one joint value, which numbers a cell.

use std::ops::Range;

use super::Search;
use super::kernels::{self, Target};
use super::layout::{Field, Layout};
use super::thread_state::{Survivor, ThreadState};
use crate::family::NodeId;
use crate::regions::Pair;

#[derive(Clone)]
pub(super) struct Digit {
    target: Target,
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
                target: Target { field: column.field, first: column.items.start },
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

/// Reads the joint values of some groups of digits out of rows.
pub(super) struct JointValues<'a> {
    layout: &'a Layout,
    groups: &'a [Vec<Digit>],
    /// For each item of the layout, what it adds to its group's joint value.
    worth: Vec<u32>,
}

impl<'a> JointValues<'a> {
    pub fn new(layout: &'a Layout, survivors: &[Survivor], groups: &'a [Vec<Digit>]) -> Self {
        let mut worth = vec![0; layout.items.len()];
        for group in groups {
            for (position, digit) in group.iter().enumerate() {
                let unit = size(&group[position + 1..]) as u32;
                survivors[digit.survivors.clone()]
                    .iter()
                    .zip(1..)
                    .for_each(|(survivor, value)| worth[survivor.item] = value * unit);
            }
        }
        Self { layout, groups, worth }
    }

    /// Gives each group a list, with a value for each row. `words` is scratch space.
    pub fn read(&self, rows: &[u64], words: &mut Vec<u64>, values: &mut Vec<Vec<u32>>) {
        let mut loaded = usize::MAX;
        values.resize(self.groups.len(), Vec::new());
        for (group, values) in self.groups.iter().zip(values) {
            values.clear();
            values.resize(rows.len() / self.layout.stride(), 0);
            for Digit { target: Target { field, first }, .. } in group {
                if std::mem::replace(&mut loaded, field.word) != field.word {
                    kernels::extract_word(self.layout, rows, field.word, words);
                }
                add_worth(values, words, *field, &self.worth[*first..]);
            }
        }
    }
}

#[inline(never)]
fn add_worth(values: &mut [u32], words: &[u64], field: Field, worth: &[u32]) {
    values.iter_mut().zip(words).for_each(|(value, word)| *value += worth[(word >> field.shift & field.mask) as usize]);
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
