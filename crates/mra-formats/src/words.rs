//! The values that are neither numbers nor dates, and so make their column text.

use std::hash::BuildHasher;

use crate::numbers;
use crate::profile::DECIMALS;

/// More distinct words than this are a column's own values, and more distinct numbers are not labels.
const FEW: usize = 3;

/// The hashes of the first distinct values of some kind, up to one more than a few.
#[derive(Clone, Debug, Default, PartialEq)]
struct Distinct(Vec<u64>);

impl Distinct {
    fn are_few(&self) -> bool {
        self.0.len() <= FEW
    }

    fn add(&mut self, text: &[u8]) {
        if self.are_few() {
            self.insert(foldhash::fast::FixedState::default().hash_one(text));
        }
    }

    fn insert(&mut self, hash: u64) {
        if self.are_few() && !self.0.contains(&hash) {
            self.0.push(hash);
        }
    }
}

/// How varied a column's words are, but for numbers with a mark, and how varied its numbers are.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Words {
    words: Distinct,
    numbers: Distinct,
    /// Whether some word is no duration.
    has_others: bool,
}

impl Words {
    pub fn add(&mut self, text: &str) {
        self.has_others = self.has_others || mra_profile::text::duration(text).is_none();
        if self.are_few() && !is_marked_number(text) {
            self.words.add(text.as_bytes());
        }
    }

    pub fn add_number(&mut self, text: &[u8]) {
        self.numbers.add(text);
    }

    pub fn are_durations(&self) -> bool {
        !self.has_others
    }

    pub fn merge(&mut self, later: Self) {
        self.has_others |= later.has_others;
        later.words.0.into_iter().for_each(|hash| self.words.insert(hash));
        later.numbers.0.into_iter().for_each(|hash| self.numbers.insert(hash));
    }

    pub fn are_few(&self) -> bool {
        self.words.are_few()
    }

    /// Whether they stand in for numbers or dates, in a column that has `typed` of those among all its `values`. A lone
    /// number, as in `0`, `1-3` and `>3`, is a label like the rest.
    pub fn stand_in(&self, typed: usize, values: usize, are_dates: bool) -> bool {
        let (distinct, is_common) = (self.words.0.len(), 5 * typed >= values);
        match self.numbers.0.len() {
            _ if distinct == 0 => typed > 0,
            _ if typed < 2 => false,
            _ if 2 * typed >= values => true,
            0 | 1 if !are_dates => false,
            _ => distinct == 1 || (is_common && (self.are_few() || !self.numbers.are_few())),
        }
    }
}

/// Such as `<1`, `10+`, `12*`, `5 kg` or `1.2M`, but not a code such as `85123A` or an interval such as `[1,3]`.
pub(crate) fn is_marked_number(text: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let (Some(start), Some(last)) = (text.find(is_digit), text.rfind(is_digit)) else { return false };
    let (before, number, after) = (&text[..start], &text[start..=last], &text[last + 1..]);
    let is_unit = after.len() <= 5
        && (matches!(after.trim(), "K" | "M" | "B") || !after.contains(char::is_uppercase))
        && (after.starts_with(' ') || number.len() <= 3 || !number.chars().all(is_digit));
    let is_interval = before.ends_with(['[', '(']) && number.contains(',');
    !before.contains(char::is_alphabetic)
        && !is_interval
        && (is_unit || !after.contains(char::is_alphabetic))
        && DECIMALS.iter().any(|decimal| numbers::parse(number, *decimal).is_some())
}

/// Such as `C536379`, among which numbers are codes too. If `is_common`, also `PC 17599`.
pub(crate) fn is_code(text: &str, is_common: bool) -> bool {
    text.contains(char::is_alphabetic)
        && text.contains(|c: char| c.is_ascii_digit())
        && !is_marked_number(text)
        && (!text.contains(' ') || (is_common && !text.contains(char::is_lowercase)))
}
