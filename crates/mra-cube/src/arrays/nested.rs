//! Kernels over feature tables: columns of many slices' rows, with offsets that say where each slice starts.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, UInt32Array};
use arrow::compute::{SortOptions, concat};
use arrow::datatypes::{DataType, Int64Type};
use arrow::row::{RowConverter, SortField};

use crate::coding::coder::Coder;
use crate::{Grouping, Result, canonical};

/// The slice that each row belongs to.
pub fn slice_of_each_row(offsets: &[i32]) -> Vec<u32> {
    let mut slices = Vec::with_capacity(offsets.last().map_or(0, |&end| end as usize));
    for (ends, slice) in offsets.windows(2).zip(0..) {
        slices.extend(std::iter::repeat_n(slice, (ends[1] - ends[0]) as usize));
    }
    slices
}

/// Groups rows by slice. Returns the slices' offsets, from 0, and the stable order that brings each slice's rows
/// together. The order is `None` if they are together already.
pub fn group_by_slice(slice_of_row: &[u32], slices: usize) -> (Vec<usize>, Option<UInt32Array>) {
    let mut ends = vec![0; slices + 1];
    slice_of_row.iter().for_each(|&slice| ends[slice as usize + 1] += 1);
    (0..slices).for_each(|slice| ends[slice + 1] += ends[slice]);
    let order = (!slice_of_row.is_sorted()).then(|| {
        let (mut next, mut order) = (ends.clone(), vec![0; slice_of_row.len()]);
        for (&slice, row) in slice_of_row.iter().zip(0..) {
            order[next[slice as usize]] = row;
            next[slice as usize] += 1;
        }
        order.into()
    });
    (ends, order)
}

/// Whether `rows` counts up from 0.
pub fn is_identity(rows: &[u32]) -> bool {
    rows.iter().zip(0..).all(|(&row, position)| row == position)
}

/// Each slice's sum over the rows where `chosen` is true. NULLs add nothing.
pub fn sums(offsets: &[i32], values: &Float64Array, chosen: Option<&BooleanArray>) -> Vec<f64> {
    let counts =
        |row: usize| values.is_valid(row) && chosen.is_none_or(|chosen| chosen.is_valid(row) && chosen.value(row));
    let sum = |ends: &[i32]| {
        (ends[0] as usize..ends[1] as usize).filter(|&row| counts(row)).fold(0.0, |sum, row| sum + values.value(row))
    };
    offsets.windows(2).map(sum).collect()
}

/// The values, with NaN for NULL.
pub fn nulls_as_nan(values: &Float64Array) -> arrow::buffer::ScalarBuffer<f64> {
    match values.null_count() {
        0 => values.values().clone(),
        _ => values.iter().map(|value| value.unwrap_or(f64::NAN)).collect(),
    }
}

/// The order that sorts each slice's rows by `keys`, NULLs last and ties as they are. `None` if they are sorted.
pub fn sorted_order(offsets: &[i32], keys: &[ArrayRef]) -> Result<Option<UInt32Array>> {
    fn by<K: Ord>(offsets: &[i32], rows: usize, key: impl Fn(usize) -> K) -> Option<UInt32Array> {
        let mut order: Vec<u32> = (0..rows as u32).collect();
        for ends in offsets.windows(2) {
            order[ends[0] as usize..ends[1] as usize].sort_by_key(|&row| key(row as usize));
        }
        (!order.is_sorted()).then(|| order.into())
    }

    match keys {
        [] => Ok(None),
        [times]
            if times.null_count() == 0
                && matches!(times.data_type(), DataType::Date32 | DataType::Timestamp(..) | DataType::Int64) =>
        {
            let ticks = arrow::compute::cast(times, &DataType::Int64)?;
            let ticks = ticks.as_primitive::<Int64Type>().values();
            Ok(by(offsets, ticks.len(), |row| ticks[row]))
        }
        _ => {
            let options = SortOptions { descending: false, nulls_first: false };
            let fields = keys.iter().map(|key| SortField::new_with_options(key.data_type().clone(), options));
            let rows = RowConverter::new(fields.collect())?
                .convert_columns(&keys.iter().map(canonical).collect::<Vec<_>>())?;
            Ok(by(offsets, rows.num_rows(), |row| rows.row(row)))
        }
    }
}

/// The first row with each combination of values.
pub fn distinct_rows(columns: &[ArrayRef]) -> Result<UInt32Array> {
    let fields = columns.iter().map(|column| SortField::new(column.data_type().clone())).collect();
    let rows = RowConverter::new(fields)?.convert_columns(columns)?;
    let mut seen = hashbrown::HashSet::new();
    Ok(rows.iter().zip(0..).filter(|(row, _)| seen.insert(*row)).map(|(_, number)| number).collect::<Vec<u32>>().into())
}

/// One side of [`outer_join`].
pub struct JoinSide<'a> {
    /// Where each slice's rows start.
    pub offsets: &'a [i32],
    /// The join columns, each with a dimension number common to all the sides. Columns of one number have one type.
    pub keys: Vec<(usize, ArrayRef)>,
}

/// The rows of a join.
pub struct Joined {
    /// The slice of each row.
    pub slices: UInt32Array,
    /// For each side, the row that it gives, or NULL.
    pub rows: Vec<UInt32Array>,
}

const ABSENT: u32 = u32::MAX;

/// Full-outer-joins the sides within each of `slices` slices, on the dimensions that they share.
/// NULL joins with NULL. Rows come in the order of their dimensions. With no sides, a slice is one row.
pub fn outer_join(slices: usize, sides: &[JoinSide]) -> Result<Joined> {
    let in_step = |offsets: &[i32]| {
        let rows = UInt32Array::from_iter_values(0..offsets[slices] as u32);
        Joined { slices: slice_of_each_row(offsets).into(), rows: vec![rows; sides.len()] }
    };
    if let [only] = sides {
        return Ok(in_step(only.offsets));
    }
    let one_each: Vec<i32> = (0..=slices as i32).collect();
    if sides.iter().all(|side| side.keys.is_empty() && side.offsets == one_each) {
        return Ok(in_step(&one_each));
    }

    let ranks = rank_keys(sides)?;
    let dimensions = sides.iter().flat_map(|side| &side.keys).map(|(number, _)| number + 1).max().unwrap_or(0);
    // Finer tables go first, so that a coarser one repeats beside every row that they have.
    let mut order: Vec<usize> = (0..sides.len()).collect();
    order.sort_by_key(|&side| std::cmp::Reverse(sides[side].keys.len()));
    // A joined row is its rank in each dimension, then its row in each side.
    let width = dimensions + sides.len();
    let (mut slice_of_row, mut columns) = (Vec::new(), vec![Vec::new(); sides.len()]);
    for slice in 0..slices {
        let mut joined: Vec<u32> = Vec::new();
        let mut known = vec![false; dimensions];
        for &side in &order {
            let JoinSide { offsets, keys } = &sides[side];
            let keys: Vec<(usize, &[u32])> =
                keys.iter().zip(&ranks[side]).map(|((number, _), ranks)| (*number, &ranks[..])).collect();
            let rows = offsets[slice] as u32..offsets[slice + 1] as u32;
            joined = join_one(&joined, width, dimensions + side, rows.collect(), &keys, &known);
            keys.iter().for_each(|&(number, _)| known[number] = true);
        }
        let mut rows: Vec<&[u32]> = joined.chunks_exact(width).collect();
        rows.sort_unstable();
        slice_of_row.extend(std::iter::repeat_n(slice as u32, rows.len()));
        for (side, column) in columns.iter_mut().enumerate() {
            column.extend(rows.iter().map(|row| Some(row[dimensions + side]).filter(|&row| row != ABSENT)));
        }
    }
    Ok(Joined { slices: slice_of_row.into(), rows: columns.into_iter().map(UInt32Array::from).collect() })
}

/// Joins one side's `rows` to the rows joined so far, on those of its `keys` that are `known`.
fn join_one(
    joined: &[u32],
    width: usize,
    place: usize,
    mut rows: Vec<u32>,
    keys: &[(usize, &[u32])],
    known: &[bool],
) -> Vec<u32> {
    let shared = || keys.iter().filter(|(number, _)| known[*number]);
    let key_of = |row: u32| shared().map(move |(_, ranks)| ranks[row as usize]);
    rows.sort_by(|&a, &b| key_of(a).cmp(key_of(b)));
    let mut matched = vec![false; rows.len()];
    let mut result = Vec::with_capacity(joined.len().max(rows.len() * width));
    let mut push = |left: &[u32], row: Option<u32>| {
        let start = result.len();
        result.extend_from_slice(left);
        if let Some(row) = row {
            keys.iter().for_each(|(number, ranks)| result[start + number] = ranks[row as usize]);
            result[start + place] = row;
        }
    };
    for left in joined.chunks_exact(width) {
        let wanted = || shared().map(|(number, _)| left[*number]);
        let first = rows.partition_point(|&row| key_of(row).lt(wanted()));
        let count = rows[first..].iter().take_while(|&&row| key_of(row).eq(wanted())).count();
        matched[first..first + count].fill(true);
        rows[first..first + count].iter().for_each(|&row| push(left, Some(row)));
        if count == 0 {
            push(left, None);
        }
    }
    let nothing = vec![ABSENT; width];
    rows.iter().zip(matched).filter(|(_, matched)| !matched).for_each(|(&row, _)| push(&nothing, Some(row)));
    result
}

/// For each side and key, each row's rank among all the sides' values of that dimension.
fn rank_keys(sides: &[JoinSide]) -> Result<Vec<Vec<Vec<u32>>>> {
    let mut ranks: Vec<Vec<Vec<u32>>> = sides.iter().map(|side| vec![Vec::new(); side.keys.len()]).collect();
    let mut keys: Vec<(usize, usize, usize)> = Vec::new();
    for (side, JoinSide { keys: side_keys, .. }) in sides.iter().enumerate() {
        keys.extend(side_keys.iter().enumerate().map(|(key, (number, _))| (*number, side, key)));
    }
    keys.sort_unstable();
    for uses in keys.chunk_by(|a, b| a.0 == b.0) {
        let columns: Vec<&dyn Array> = uses.iter().map(|&(_, side, key)| sides[side].keys[key].1.as_ref()).collect();
        let all = concat(&columns)?;
        let mut coder = Coder::new(all.data_type());
        let mut codes = coder.encode(&all)?.into_iter();
        let sorted = Grouping::new(&[coder.finish()?], None)?;
        for (&(_, side, key), column) in uses.iter().zip(columns) {
            ranks[side][key] =
                codes.by_ref().take(column.len()).map(|code| sorted.group_of_key[code as usize]).collect();
        }
    }
    Ok(ranks)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Int64Array;
    use rand::prelude::*;

    use super::*;

    fn column(values: &[Option<i64>]) -> ArrayRef {
        Arc::new(Int64Array::from(values.to_vec()))
    }

    #[test]
    fn a_join_of_two_equals_a_nested_loop() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..200 {
            let is_keyed = [round % 4 != 0, round % 3 != 0];
            let [a, b] = [(); 2].map(|()| {
                let offsets = [0, rng.random_range(0..3), rng.random_range(3..6)];
                let keys: Vec<_> =
                    (0..offsets[2]).map(|_| Some(rng.random_range(0..4)).filter(|&key| key > 0)).collect();
                (offsets, keys)
            });
            let mut expected = Vec::new();
            for slice in 0..2 {
                let rows = |offsets: [i32; 3]| offsets[slice] as u32..offsets[slice + 1] as u32;
                let joins = |i: u32, j: u32| is_keyed != [true; 2] || a.1[i as usize] == b.1[j as usize];
                let slice = slice as u32;
                expected.extend(
                    rows(a.0)
                        .flat_map(|i| rows(b.0).filter(move |&j| joins(i, j)).map(move |j| (slice, Some(i), Some(j)))),
                );
                expected.extend(rows(a.0).filter(|&i| !rows(b.0).any(|j| joins(i, j))).map(|i| (slice, Some(i), None)));
                expected.extend(rows(b.0).filter(|&j| !rows(a.0).any(|i| joins(i, j))).map(|j| (slice, None, Some(j))));
            }
            let sides = [(&a, is_keyed[0]), (&b, is_keyed[1])].map(|((offsets, keys), is_keyed)| JoinSide {
                offsets,
                keys: is_keyed.then(|| (0, column(keys))).into_iter().collect(),
            });
            let Joined { slices, rows } = outer_join(2, &sides).unwrap();
            let mut found: Vec<_> =
                slices.values().iter().zip(&rows[0]).zip(&rows[1]).map(|((&s, i), j)| (s, i, j)).collect();
            found.sort_unstable();
            expected.sort_unstable();
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn rows_are_sorted_within_their_slice_with_nulls_last() {
        let keys = [column(&[None, Some(5), Some(2), Some(1), Some(3)])];
        assert_eq!(sorted_order(&[0, 3, 5], &keys).unwrap(), Some(vec![2, 1, 0, 3, 4].into()));
        assert_eq!(sorted_order(&[0, 1, 2, 3, 5], &keys).unwrap(), None);
    }
}
