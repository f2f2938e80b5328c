//! Finds a value of a column that is the total of the others, as a country is beside its regions.

use crate::text::words;

/// Published totals are rounded apart from their parts, or leave out a small one.
const TOTAL_TOLERANCE: f64 = 0.01;
const EXACT_TOLERANCE: f64 = 1e-5;
const TOTAL_WORDS: [&str; 8] = ["total", "totals", "subtotal", "all", "overall", "world", "national", "nationwide"];

/// A value that is as large as a total would be, and has as few rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Largest {
    /// Its position.
    pub value: usize,
    /// Whether its sum is that of all the others.
    pub is_sum: bool,
}

impl Largest {
    /// Given each value's number of `rows` and its sum of an amount.
    pub fn of(rows: &[f64], sums: &[f64]) -> Option<Self> {
        let (value, &sum) = sums.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1)).filter(|(_, sum)| **sum > 0.0)?;
        let others = || (0..sums.len()).filter(move |&other| other != value && rows[other] > 0.0);
        // Among few values, one has about half of a sum by chance too often.
        let tolerance = if others().count() > 3 { TOTAL_TOLERANCE } else { EXACT_TOLERANCE };
        let is_sum = (others().map(|other| sums[other]).sum::<f64>() - sum).abs() <= tolerance * sum;
        // An ordinary value with half of the sum has more rows than the others too, and a total has not.
        let has_few_rows = others().any(|other| rows[other] >= rows[value]);
        let stands_out = others().count() > 1 && others().all(|other| 1.1 * sums[other] < sum);
        (has_few_rows && stands_out).then_some(Self { value, is_sum })
    }
}

/// Whether a value's name says that it is a total.
pub fn is_named_as_total(value: &str) -> bool {
    words(value).iter().any(|word| TOTAL_WORDS.contains(&&**word))
}
