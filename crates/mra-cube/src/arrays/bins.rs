//! Cutting a column into ranges.

use arrow::array::{Array, ArrayRef, UInt32Array, make_comparator};
use arrow::compute::{SortOptions, sort_to_indices, take};

use crate::Result;

/// For each value, how many of the ascending `cuts` are not above it. NULL stays NULL.
pub fn bin_numbers(values: &dyn Array, cuts: &dyn Array) -> Result<UInt32Array> {
    let (compare, positions) = (make_comparator(cuts, values, SortOptions::default())?, Vec::from_iter(0..cuts.len()));
    let bins = (0..values.len()).map(|row| positions.partition_point(|&cut| compare(cut, row).is_le()) as u32);
    Ok(UInt32Array::new(bins.collect(), values.logical_nulls()))
}

/// The cuts that split `values` into at most `bins` ranges of near-equal size. `rows` has each value's row count.
///
/// Each range aims at an equal share of the rows that are left, so one very common value does not starve the later ones.
pub fn even_cuts(values: &dyn Array, rows: &[i64], mut bins: f64) -> Result<ArrayRef> {
    let compare = make_comparator(values, values, SortOptions::default())?;
    let (mut left, mut in_bin, mut cuts) = (rows.iter().sum::<i64>() as f64, 0.0, Vec::new());
    for equal in
        sort_to_indices(values, None, None)?.values().chunk_by(|&a, &b| compare(a as usize, b as usize).is_eq())
    {
        let count = equal.iter().map(|&value| rows[value as usize] as f64).sum::<f64>();
        if bins > 1.0 && in_bin > 0.0 && in_bin + count / 2.0 > left / bins {
            cuts.push(equal[0]);
            (left, bins, in_bin) = (left - in_bin, bins - 1.0, 0.0);
        }
        in_bin += count;
    }
    take(values, &UInt32Array::from(cuts), None)
}
