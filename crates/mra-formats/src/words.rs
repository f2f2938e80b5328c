//! The values that are neither numbers nor dates, and so make their column text.

use std::hash::BuildHasher;

use crate::numbers;
use crate::profile::DECIMALS;

/// More distinct words than this are a column's own values, and do not stand in for numbers.
const FEW: usize = 3;

/// The hashes of a column's first distinct words, but for numbers with a mark.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Words(Vec<u64>);

impl Words {
    pub fn add(&mut self, text: &str) {
        if self.0.len() <= FEW && !is_marked_number(text) {
            self.insert(foldhash::fast::FixedState::default().hash_one(text));
        }
    }

    pub fn merge(&mut self, later: Self) {
        later.0.into_iter().for_each(|hash| self.insert(hash));
    }

    fn insert(&mut self, hash: u64) {
        if self.0.len() <= FEW && !self.0.contains(&hash) {
            self.0.push(hash);
        }
    }

    /// Whether they stand in for numbers or dates, in a column that has `typed` of those among all its `values`.
    pub fn stand_in(&self, typed: usize, values: usize) -> bool {
        match self.0.len() {
            _ if 2 * typed >= values => true,
            0 => typed > 0,
            1 => typed > 1,
            distinct => distinct <= FEW && typed > 1 && 5 * typed >= values,
        }
    }
}

/// Such as `<1`, `10+`, `12*`, `5 kg` or `1.2M`, but not a code such as `85123A`.
fn is_marked_number(text: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let (Some(start), Some(last)) = (text.find(is_digit), text.rfind(is_digit)) else { return false };
    let (before, number, after) = (&text[..start], &text[start..=last], &text[last + 1..]);
    let is_unit = after.len() <= 5
        && (matches!(after.trim(), "K" | "M" | "B") || !after.contains(char::is_uppercase))
        && (after.starts_with(' ') || number.len() <= 3 || !number.chars().all(is_digit));
    !before.contains(char::is_alphabetic)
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
