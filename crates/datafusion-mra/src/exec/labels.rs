//! Reading and remaking the bookkeeping columns.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, StringArray, UInt32Array};
use datafusion::arrow::compute::{SortOptions, filter_record_batch, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;
use mra_cube::{canonical, decoded, take_or_null};

use super::batch::{column, conform};
use crate::value::{SCHEMA, Schemas};

/// The schema of each row of a batch.
pub(super) struct RowSchemas {
    /// The schemas that occur.
    pub distinct: Vec<Vec<usize>>,
    /// For each row, a position in `distinct`.
    pub ids: UInt32Array,
}

impl RowSchemas {
    /// Reads `_schema`. A value outside `schemas` is an error, so no row is ever passed over in silence.
    pub fn of(batch: &RecordBatch, schemas: &Schemas) -> Result<Self> {
        let labels = conform(Arc::clone(column(batch, SCHEMA)?), &DataType::Utf8)?;
        let (mut distinct, mut known, mut last) = (Vec::new(), HashMap::new(), None);
        let mut ids = Vec::with_capacity(batch.num_rows());
        for label in labels.as_string::<i32>() {
            let id = match last
                .filter(|(same, _)| *same == label)
                .map(|(_, id)| id)
                .or_else(|| known.get(&label).copied())
            {
                Some(id) => id,
                None => {
                    let unknown = || {
                        exec_datafusion_err!(
                            "a row has _schema = '{}', which is not among {schemas}; the stored value is damaged",
                            label.unwrap_or("NULL")
                        )
                    };
                    distinct.push(label.and_then(|label| schemas.parse(label)).ok_or_else(unknown)?);
                    *known.entry(label).or_insert(distinct.len() as u32 - 1)
                }
            };
            ids.push(id);
            last = Some((label, id));
        }
        Ok(Self { distinct, ids: ids.into() })
    }

    /// The same rows, with each schema's attributes given new numbers or left out.
    pub fn renumbered(&self, number: impl Fn(usize) -> Option<usize>, added: &[usize]) -> Self {
        let renumber = |schema: &Vec<usize>| {
            schema.iter().filter_map(|&attribute| number(attribute)).chain(added.iter().copied()).sorted().collect()
        };
        Self { distinct: self.distinct.iter().map(renumber).collect(), ids: self.ids.clone() }
    }

    /// A row for each schema that `schemas_of` gives for a row's own: the rows' positions, and those schemas.
    pub fn expand(&self, schemas_of: impl Fn(&[usize]) -> Result<Vec<Vec<usize>>>) -> Result<(UInt32Array, Self)> {
        let (mut distinct, mut new_ids) = (Vec::new(), Vec::new());
        for schema in &self.distinct {
            let first = distinct.len() as u32;
            distinct.extend(schemas_of(schema)?);
            new_ids.push(first..distinct.len() as u32);
        }
        let pairs = self
            .ids
            .values()
            .iter()
            .zip(0..)
            .flat_map(|(&id, row)| new_ids[id as usize].clone().map(move |id| (row, id)));
        let (rows, ids): (Vec<u32>, Vec<u32>) = pairs.unzip();
        Ok((rows.into(), Self { distinct, ids: ids.into() }))
    }

    /// An attribute's `values`, and NULL where a row's schema lacks it.
    pub fn masked(&self, attribute: usize, values: &ArrayRef) -> Result<ArrayRef> {
        let present = self.mask(|schema| schema.contains(&attribute))?.into_parts().0;
        Ok(canonical(&take_or_null(
            values,
            &UInt32Array::new((0..values.len() as u32).collect(), Some(present.into())),
        )?))
    }

    /// Which rows have a schema that passes `test`.
    pub fn mask(&self, test: impl Fn(&[usize]) -> bool) -> Result<BooleanArray> {
        let passes: BooleanArray = self.distinct.iter().map(|schema| Some(test(schema))).collect();
        Ok(take(&passes, &self.ids, None)?.as_boolean().clone())
    }

    /// `_schema`, given the names of the attributes.
    pub fn schema_labels(&self, names: &[String]) -> Result<ArrayRef> {
        let labels = StringArray::from_iter_values(
            self.distinct.iter().map(|schema| schema.iter().map(|&attribute| &names[attribute]).join(",")),
        );
        Ok(take(&labels, &self.ids, None)?)
    }

    /// `_region`, given the names of the attributes and their columns.
    pub fn region_labels(&self, names: &[String], values: &[ArrayRef]) -> Result<ArrayRef> {
        let values: Vec<StringArray> = values.iter().map(|column| mra_cube::value_labels(column)).try_collect()?;
        let regions = self.ids.values().iter().enumerate().map(|(row, &id)| {
            let values = &values;
            self.distinct[id as usize]
                .iter()
                .map(move |&attribute| (names[attribute].as_str(), values[attribute].value(row)))
        });
        Ok(Arc::new(mra_cube::region_labels(regions)))
    }

    /// `_degree`
    pub fn degrees(&self) -> Result<ArrayRef> {
        let degrees = datafusion::arrow::array::Int64Array::from_iter_values(
            self.distinct.iter().map(|schema| schema.len() as i64),
        );
        Ok(take(&degrees, &self.ids, None)?)
    }
}

/// The rows of `batch` whose schema passes `test`.
pub(super) fn with_schema(
    batch: &RecordBatch,
    schemas: &Schemas,
    test: impl Fn(&[usize]) -> bool,
) -> Result<RecordBatch> {
    Ok(filter_record_batch(batch, &RowSchemas::of(batch, schemas)?.mask(test)?)?)
}

/// The key of each row's region. `attributes` are NULL where the region lacks them.
pub(super) fn region_keys(labels: &ArrayRef, attributes: &[ArrayRef]) -> Result<ArrayRef> {
    let columns: Vec<ArrayRef> = std::iter::once(labels)
        .chain(attributes)
        .map(|column| Ok(canonical(&decoded(column)?)))
        .collect::<Result<_>>()?;
    let options = SortOptions { descending: false, nulls_first: false };
    let converter = RowConverter::new(
        columns.iter().map(|column| SortField::new_with_options(column.data_type().clone(), options)).collect(),
    )?;
    Ok(Arc::new(converter.convert_columns(&columns)?.try_into_binary()?))
}
