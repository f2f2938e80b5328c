//! Many slices' feature tables, side by side.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::buffer::{OffsetBuffer, ScalarBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{Result, exec_err};
use mra_cube::nested;

use super::Input;

/// One table for each of many slices: columns that hold all their rows, and where each slice's start.
#[derive(Clone, Debug)]
pub struct FeatureBatch {
    offsets: OffsetBuffer<i32>,
    columns: Vec<ArrayRef>,
}

impl FeatureBatch {
    /// Slice `i` has the rows from `offsets[i]` up to `offsets[i + 1]`, which must cover the columns exactly.
    pub fn try_new(offsets: OffsetBuffer<i32>, columns: Vec<ArrayRef>) -> Result<Self> {
        let (start, end) = (offsets[0], offsets[offsets.len() - 1] as usize);
        match columns.iter().find(|column| column.len() != end) {
            _ if start != 0 => exec_err!("the offsets start at {start}, not at 0"),
            Some(column) => exec_err!("a column has {} rows where the offsets give {end}", column.len()),
            None => Ok(Self { offsets, columns }),
        }
    }

    /// Tables of one row each.
    pub fn one_row_each(columns: Vec<ArrayRef>) -> Result<Self> {
        Self::try_new(OffsetBuffer::from_repeated_length(1, columns.first().map_or(0, |column| column.len())), columns)
    }

    /// How many slices there are.
    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    /// Whether there are no slices.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Where each slice's rows start, and last where they all end.
    pub fn offsets(&self) -> &OffsetBuffer<i32> {
        &self.offsets
    }

    /// The rows of each slice in turn.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = Range<usize>> + '_ {
        self.offsets.windows(2).map(|ends| ends[0] as usize..ends[1] as usize)
    }

    /// An input's values, in its own type.
    pub fn column(&self, input: &Input) -> &ArrayRef {
        &self.columns[input.position]
    }

    /// An input's values as floats, with NaN for NULL.
    pub fn numbers(&self, input: &Input) -> Result<ScalarBuffer<f64>> {
        Ok(nested::nulls_as_nan(&self.floats(input)?))
    }

    /// Each slice's sum of an input. A sum of no values is 0.
    pub fn sums(&self, input: &Input) -> Result<Vec<f64>> {
        Ok(nested::sums(&self.offsets, &self.floats(input)?, None))
    }

    /// Each slice's [sum](Self::sums) over the rows where `condition` is `side`. NULL is on neither side.
    pub fn sums_where(&self, input: &Input, condition: &Input, side: bool) -> Result<Vec<f64>> {
        Ok(nested::sums(&self.offsets, &self.floats(input)?, Some(&self.side(condition, side)?)))
    }

    /// Which rows have `side` as their `condition`. The result has no NULLs.
    pub fn side(&self, condition: &Input, side: bool) -> Result<BooleanArray> {
        let condition = as_boolean_array(self.column(condition))?;
        let matches = if side { condition.values().clone() } else { !condition.values() };
        Ok(BooleanArray::new(condition.nulls().map_or(matches.clone(), |valid| &matches & valid.inner()), None))
    }

    fn floats(&self, input: &Input) -> Result<Float64Array> {
        Ok(cast(self.column(input), &DataType::Float64)?.as_primitive().clone())
    }

    pub(crate) fn columns(&self) -> &[ArrayRef] {
        &self.columns
    }
}
