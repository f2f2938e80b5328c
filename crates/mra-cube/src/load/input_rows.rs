//! A batch of what a search reads, before it is coded.

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::{take, take_arrays};
use arrow::datatypes::Int64Type;
use arrow::error::ArrowError;

use crate::{AggregateInput, Result, take_or_null};

/// Rows whose columns have the types that a [`Spec`](crate::Spec) gives.
#[derive(Clone, Debug, Default)]
pub struct InputRows {
    /// How many there are.
    pub rows: usize,
    /// The columns that make regions.
    pub dimensions: Vec<ArrayRef>,
    /// The columns that split each region into cells.
    pub keys: Vec<ArrayRef>,
    /// What the aggregates read.
    pub inputs: Vec<AggregateInput>,
    /// What the aggregates that the caller computes read. A loader ignores these.
    pub operands: Vec<ArrayRef>,
}

impl InputRows {
    /// The rows in batches of `batch_size`, where the inputs at the positions `listed` are [lists](crate::Aggregate::Values) of values
    /// with their counts. Each row is repeated for each item of its longest list, and only the first copy has its other inputs.
    pub fn unnested(self, listed: Vec<usize>, batch_size: usize) -> impl Iterator<Item = Result<Self>> {
        let mut copies = vec![1; self.rows];
        for lists in listed.iter().filter_map(|&input| self.inputs[input].values.as_list_opt::<i32>()) {
            copies.iter_mut().zip(lists.offsets().lengths()).for_each(|(copies, items)| *copies = items.max(*copies));
        }
        let mut left =
            copies.into_iter().enumerate().flat_map(|(row, copies)| (0..copies).map(move |copy| (row, copy)));
        std::iter::from_fn(move || {
            let next = Vec::from_iter(left.by_ref().take(batch_size));
            (!next.is_empty()).then(|| self.copied(&next, &listed))
        })
    }

    /// A batch of these `copies`, each of which is a row and its number among that row's.
    fn copied(&self, copies: &[(usize, usize)], listed: &[usize]) -> Result<Self> {
        let rows = UInt32Array::from_iter_values(copies.iter().map(|&(row, _)| row as u32));
        let input = |(position, input): (usize, &AggregateInput)| {
            let is_valid = |row: usize| input.valid.as_ref().is_none_or(|valid| valid.is_valid(row));
            if listed.contains(&position) {
                return items(&input.values, copies, is_valid);
            }
            let valid = copies.iter().map(|&(row, copy)| copy == 0 && is_valid(row)).collect();
            Ok(AggregateInput::new(take(&input.values, &rows, None)?, Some(valid)))
        };
        let firsts = UInt32Array::from_iter(copies.iter().map(|&(row, copy)| (copy == 0).then_some(row as u32)));
        Ok(Self {
            rows: copies.len(),
            dimensions: take_arrays(&self.dimensions, &rows, None)?,
            keys: take_arrays(&self.keys, &rows, None)?,
            inputs: self.inputs.iter().enumerate().map(input).collect::<Result<_>>()?,
            operands: self.operands.iter().map(|column| take_or_null(column, &firsts)).collect::<Result<_>>()?,
        })
    }
}

/// For each of `copies`, the item of its row's list that has its number, if there is one.
fn items(lists: &ArrayRef, copies: &[(usize, usize)], is_valid: impl Fn(usize) -> bool) -> Result<AggregateInput> {
    let damaged = || ArrowError::InvalidArgumentError("a list of values and their counts is damaged".into());
    let lists = lists.as_list_opt::<i32>().ok_or_else(damaged)?;
    let Some([values, counts]) = lists.values().as_struct_opt().map(|pairs| pairs.columns()) else {
        return Err(damaged());
    };
    let item = |&(row, copy): &(usize, usize)| {
        (is_valid(row) && copy < lists.value_length(row) as usize).then(|| lists.offsets()[row] as u32 + copy as u32)
    };
    let positions = UInt32Array::from_iter(copies.iter().map(item));
    let (values, counts) = (take_or_null(values, &positions)?, take_or_null(counts, &positions)?);
    let counts = counts.as_primitive_opt::<Int64Type>().ok_or_else(damaged)?;
    let valid: Option<NullBuffer> = positions.nulls().cloned();
    if values.logical_null_count() + counts.null_count() > 2 * positions.null_count()
        || counts.iter().flatten().any(|count| count < 1)
    {
        return Err(damaged());
    }
    Ok(AggregateInput { weights: Some(counts.values().clone()), ..AggregateInput::new(values, valid) })
}
