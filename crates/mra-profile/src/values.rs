//! The distinct values of one column, each with its count.
//!
//! Past [`MOST_KEPT`] values this is Wegman's adaptive sampling (Flajolet, 1990): only the values whose hash is low enough are
//! kept, and that limit is halved as often as needed. The sample is the same in whatever order the rows come, and the counts of
//! its values are exact. The standard error of the number of distinct values is under 0.6%.

use arrow::array::Array;
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

const MOST_KEPT: usize = 1 << 16;
/// A longer text is cut.
const MOST_CHARACTERS: usize = 100;
/// The code of a row that is NULL, or whose value is not kept.
pub const NO_CODE: u32 = u32::MAX;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Value {
    pub hash: u64,
    pub count: u64,
    pub text: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Values {
    /// A value's code is its place here, until the first is dropped.
    pub kept: Vec<Value>,
    pub nulls: u64,
    /// One value in 2 to this power is kept.
    halvings: u32,
    #[serde(skip)]
    codes: HashMap<u64, u32>,
    #[serde(skip)]
    text_bytes: usize,
}

/// The finalizer of SplitMix64. A hash table's own hash may be far from uniform in its high bits.
pub fn mixed(hash: u64) -> u64 {
    let hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ (hash >> 31)
}

impl Values {
    /// Counts the rows, and returns the code of each.
    pub fn add(&mut self, array: &dyn Array, hashes: &[u64]) -> Result<Vec<u32>, ArrowError> {
        let (nulls, formatter) = (array.logical_nulls(), ArrayFormatter::try_new(array, &FormatOptions::new())?);
        self.nulls += array.logical_null_count() as u64;
        let code = |(row, &hash): (usize, &u64)| {
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                return NO_CODE;
            }
            // No note reads a sample of floats or times, and formatting them would take most of the time.
            let needs_text = self.is_whole() || !(array.data_type().is_floating() || array.data_type().is_temporal());
            self.count(mixed(hash), 1, || match needs_text {
                true => formatter.value(row).to_string().chars().take(MOST_CHARACTERS).collect(),
                false => String::new(),
            })
        };
        let codes = hashes.iter().enumerate().map(code).collect();
        self.thin();
        Ok(codes)
    }

    /// Counts values that have no text, such as whole rows.
    pub fn add_hashes(&mut self, hashes: impl Iterator<Item = u64>) {
        hashes.for_each(|hash| _ = self.count(mixed(hash), 1, String::new));
        self.thin();
    }

    /// How many are the same as an earlier one. In a sample, that is an estimate.
    pub fn repeats(&self) -> u64 {
        self.kept.iter().map(|value| value.count - 1).sum::<u64>() << self.halvings.min(40)
    }

    /// Returns the code here of each of `other`'s values.
    pub fn merge(&mut self, other: Self) -> Vec<u32> {
        self.nulls += other.nulls;
        if other.halvings > self.halvings {
            self.halve_to(other.halvings);
        }
        let codes = other.kept.into_iter().map(|value| self.count(value.hash, value.count, || value.text)).collect();
        self.thin();
        codes
    }

    #[inline]
    fn count(&mut self, hash: u64, rows: u64, text: impl FnOnce() -> String) -> u32 {
        if hash.leading_zeros() < self.halvings {
            return NO_CODE;
        }
        let code = *self.codes.entry(hash).or_insert_with(|| {
            let text = text();
            self.text_bytes += text.capacity();
            self.kept.push(Value { hash, count: 0, text });
            self.kept.len() as u32 - 1
        });
        self.kept[code as usize].count += rows;
        code
    }

    fn thin(&mut self) {
        while self.kept.len() > MOST_KEPT {
            self.halve_to(self.halvings + 1);
        }
    }

    fn halve_to(&mut self, halvings: u32) {
        self.halvings = halvings;
        self.kept.retain(|value| value.hash.leading_zeros() >= halvings);
        self.codes = self.kept.iter().zip(0..).map(|(value, code)| (value.hash, code)).collect();
        self.text_bytes = self.kept.iter().map(|value| value.text.capacity()).sum();
    }

    /// Whether every value is kept.
    pub fn is_whole(&self) -> bool {
        self.halvings == 0
    }

    pub fn has_at_most(&self, most: usize) -> bool {
        self.is_whole() && self.kept.len() <= most
    }

    pub fn are_unique(&self) -> bool {
        self.kept.iter().all(|value| value.count == 1)
    }

    /// How many values there are among so many `rows`.
    pub fn distinct(&self, rows: u64) -> u64 {
        ((self.kept.len() as u64) << self.halvings.min(40)).min(rows - self.nulls)
    }

    pub fn memory(&self) -> usize {
        self.kept.capacity() * size_of::<Value>() + self.codes.capacity() * 17 + self.text_bytes
    }
}
