//! The state of a distinct count or a quantile as a column: for each group, a list of its distinct values and their counts.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, ListArray, StructArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Fields};
use arrow::error::ArrowError;

use crate::state::ranks::Ranked;
use crate::{Result, plain_type};

fn pair(values: &DataType) -> Fields {
    vec![Field::new("value", plain_type(values).clone(), true), Field::new("count", DataType::Int64, true)].into()
}

/// The type of such a column, for values of this type.
pub fn value_list_type(values: &DataType) -> DataType {
    DataType::new_list(DataType::Struct(pair(values)), true)
}

/// The type of the values in a column of this type, if it is such a column.
pub fn listed_type(lists: &DataType) -> Option<&DataType> {
    let DataType::List(item) = lists else { return None };
    let DataType::Struct(fields) = item.data_type() else { return None };
    let [value, count] = &fields[..] else { return None };
    (count.data_type() == &DataType::Int64).then(|| value.data_type())
}

impl Ranked {
    /// The ranks that `rows` have in ascending order, each with the number of input rows that have it.
    pub fn counts_by_rank(&self, rows: &[u32]) -> Vec<(u32, i64)> {
        let counted = |&row: &u32| {
            (self.ranks.of_rows[row as usize], self.weights.get(row as usize).map_or(1, |&rows| rows as i64))
        };
        let mut all = Vec::from_iter(rows.iter().map(counted).filter(|&(rank, _)| rank > 0));
        all.sort_unstable();
        all.chunk_by(|a, b| a.0 == b.0).map(|equal| (equal[0].0, equal.iter().map(|(_, count)| count).sum())).collect()
    }

    /// A column of what that gave for some groups.
    pub fn value_lists(&self, groups: &[Vec<(u32, i64)>]) -> Result<ArrayRef> {
        if i32::try_from(groups.iter().map(Vec::len).sum::<usize>()).is_err() {
            return Err(ArrowError::InvalidArgumentError(format!("a cell can keep at most {} values", i32::MAX)));
        }
        let positions = UInt32Array::from_iter_values(groups.iter().flatten().map(|(rank, _)| rank - 1));
        let counts = Arc::new(Int64Array::from_iter_values(groups.iter().flatten().map(|&(_, count)| count)));
        let fields = pair(self.values.data_type());
        let pairs = StructArray::try_new(fields.clone(), vec![take(&self.values, &positions, None)?, counts], None)?;
        let (item, offsets) = (
            Field::new_list_field(DataType::Struct(fields), true),
            OffsetBuffer::from_lengths(groups.iter().map(Vec::len)),
        );
        Ok(Arc::new(ListArray::try_new(item.into(), offsets, Arc::new(pairs), None)?))
    }
}
