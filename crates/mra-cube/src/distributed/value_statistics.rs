//! Statistics of the whole input's values, of which every part has a copy.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Float64Type;

use crate::coding::coder::Coder;
use crate::{Cube, Loader, Result, Spec, Thresholds};

/// The values of one coded column. Their positions are their codes in every part.
pub(super) struct ColumnValues {
    /// The values, most common first. If any were pruned, one of those comes last as a placeholder for them all.
    pub values: ArrayRef,
    /// The fraction of the input that has each value. The placeholder has no entry.
    pub shares: Vec<f64>,
    /// Whether regions can also have values that are not listed.
    pub is_open: bool,
}

impl ColumnValues {
    pub fn placeholder(&self) -> Option<usize> {
        (self.values.len() > self.shares.len()).then_some(self.shares.len())
    }
}

/// The values that a wanted region can have, and how common each is.
pub struct ValueStatistics {
    pub(super) columns: Vec<ColumnValues>,
    /// How many of the columns are dimensions.
    pub(super) dimensions: usize,
    /// How many rows the parts hold in all.
    pub(super) rows: f64,
    pub(super) thresholds: Thresholds,
}

impl ValueStatistics {
    /// Serializes the statistics, to send them to other parts.
    pub fn to_arrays(&self) -> Vec<ArrayRef> {
        let open = BooleanArray::from_iter(self.columns.iter().map(|column| Some(column.is_open)));
        let mut arrays: Vec<ArrayRef> = vec![Arc::new(Float64Array::from(vec![self.rows])), Arc::new(open)];
        for ColumnValues { values, shares, .. } in &self.columns {
            arrays.extend([Arc::clone(values), Arc::new(Float64Array::from(shares.clone()))]);
        }
        arrays
    }

    /// The inverse of [`to_arrays`](Self::to_arrays).
    pub fn from_arrays(spec: &Spec, arrays: &[ArrayRef]) -> Self {
        let floats = |array: &ArrayRef| array.as_primitive::<Float64Type>().values().to_vec();
        let decode_column = |(pair, is_open): (&[ArrayRef], bool)| ColumnValues {
            values: Arc::clone(&pair[0]),
            shares: floats(&pair[1]),
            is_open,
        };
        let columns = arrays[2..].chunks_exact(2).zip(arrays[1].as_boolean().values()).map(decode_column).collect();
        Self { columns, dimensions: spec.dimensions.len(), rows: floats(&arrays[0])[0], thresholds: spec.thresholds }
    }

    /// A loader for [`LocalRows`](super::LocalRows) that codes values by their positions in these statistics. Pruned
    /// values get the placeholder's code.
    pub fn loader(&self, spec: &Spec) -> Result<Loader> {
        let mut loader = Loader::new(spec);
        for (column, column_values) in self.columns.iter().enumerate() {
            loader.coders[column].number_in_order(&column_values.values)?;
            loader.last_codes[column] = column_values.placeholder().map_or(u32::MAX, |code| code as u32);
        }
        Ok(loader)
    }

    /// Entries for [`Goal::allowed`](crate::Goal::allowed) that keep the placeholders out of the regions of `cube`.
    pub fn allowed(&self, cube: &Cube) -> Result<Vec<(usize, BooleanBuffer)>> {
        let mut allowed = Vec::new();
        for (dimension, (values, column_values)) in cube.values().iter().zip(&self.columns).enumerate() {
            if let Some(placeholder) = column_values.placeholder().filter(|_| !values.data_type().is_null()) {
                let mut coder = Coder::new(values.data_type());
                coder.encode(&column_values.values.slice(placeholder, 1))?;
                allowed.push((dimension, coder.encode(values)?.into_iter().map(|code| code != 0).collect()));
            }
        }
        Ok(allowed)
    }
}
