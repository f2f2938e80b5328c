//! Reading and making batches of slices.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, DictionaryArray, Int32Array, ListArray, RecordBatch, RecordBatchOptions, StructArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use mra_cube::nested;

use crate::types::SliceTable;
use crate::types::{population_column, strict_cast, table_fields};

pub(super) fn column<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef> {
    batch.column_by_name(name).ok_or_else(|| exec_datafusion_err!("the input has no column {name}"))
}

/// A batch of `rows` rows, with each column made by `make` and brought to its field's type.
pub(super) fn assemble(
    schema: &SchemaRef,
    rows: usize,
    mut make: impl FnMut(&Field) -> Result<ArrayRef>,
) -> Result<RecordBatch> {
    let columns =
        schema.fields().iter().map(|field| conform(make(field)?, field.data_type())).collect::<Result<_>>()?;
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

/// The columns of `batch` that `schema` names.
pub(super) fn project(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    assemble(schema, batch.num_rows(), |field| column(batch, field.name()).cloned())
}

/// The columns of `batch` in their order, under the names and types of `schema`.
pub(super) fn by_position(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let mut columns = batch.columns().iter();
    assemble(schema, batch.num_rows(), |field| {
        columns.next().cloned().ok_or_else(|| exec_datafusion_err!("the result has no column {}", field.name()))
    })
}

/// A batch of these columns, with `rows` rows even if there are none.
pub(super) fn batch_of(rows: usize, columns: Vec<(&str, ArrayRef)>) -> Result<RecordBatch> {
    let fields: Fields =
        columns.iter().map(|(name, column)| Field::new(*name, column.data_type().clone(), true)).collect();
    let columns = columns.into_iter().map(|(_, column)| column).collect();
    Ok(RecordBatch::try_new_with_options(
        Arc::new(Schema::new(fields)),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

/// A batch whose columns are known by their positions.
pub(super) fn numbered(columns: impl Iterator<Item = ArrayRef>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter_with_nullable(
        columns.enumerate().map(|(at, column)| (at.to_string(), column, true)),
    )?)
}

/// Casts a column. Feature tables are narrowed by name.
pub(super) fn conform(column: ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    match (data_type, table_fields(data_type)) {
        _ if column.data_type() == data_type => Ok(column),
        (DataType::Dictionary(_, table), Some(_)) if column.as_any_dictionary_opt().is_some() => {
            let population = column.as_any_dictionary();
            Ok(population.with_values(conform(Arc::clone(population.values()), table)?))
        }
        (DataType::List(item), Some(fields)) => {
            let Tables { offsets, rows } = Tables::of(&column)?;
            let rows = StructArray::from(project(&rows, &Arc::new(Schema::new(fields.clone())))?);
            Ok(Arc::new(ListArray::try_new(Arc::clone(item), offsets, Arc::new(rows), None)?))
        }
        // Arrow's cast cannot make a dictionary of these, but it can change the type of a dictionary's values.
        (DataType::Dictionary(keys, values), _) if matches!(**values, DataType::Boolean | DataType::Duration(_)) => {
            let numbers = DataType::Dictionary(keys.clone(), Box::new(DataType::Int64));
            strict_cast(&strict_cast(&strict_cast(&column, values)?, &numbers)?, data_type)
        }
        _ => strict_cast(&column, data_type),
    }
}

/// The schema of the feature tables in a column.
pub(super) fn table_schema(schema: &Schema, name: &str) -> Result<SchemaRef> {
    match table_fields(schema.field_with_name(name)?.data_type()) {
        Some(fields) => Ok(Arc::new(Schema::new(fields.clone()))),
        None => exec_err!("{name} is not a column of feature tables"),
    }
}

/// One column of feature tables: all their rows, and where each slice's start.
#[derive(Clone, Debug)]
pub(crate) struct Tables {
    /// From 0 up to the number of rows.
    pub offsets: OffsetBuffer<i32>,
    pub rows: RecordBatch,
}

impl Tables {
    pub fn of(column: &dyn Array) -> Result<Self> {
        let Some((list, rows)) =
            column.as_list_opt::<i32>().and_then(|list| Some((list, list.values().as_struct_opt()?)))
        else {
            return exec_err!("expected a column of feature tables, not {}", column.data_type());
        };
        let (start, end) = (list.offsets()[0], list.offsets()[list.len()]);
        let offsets = if start == 0 {
            list.offsets().clone()
        } else {
            OffsetBuffer::new(list.offsets().iter().map(|offset| offset - start).collect())
        };
        let rows = rows.slice(start as usize, (end - start) as usize);
        if list.null_count() + rows.null_count() > 0 {
            return exec_err!(
                "a feature table, or a row of one, is NULL; these slices were changed by something other than MRA"
            );
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        Ok(Self {
            offsets,
            rows: RecordBatch::try_new_with_options(
                Arc::new(Schema::new(rows.fields().clone())),
                rows.columns().to_vec(),
                &options,
            )?,
        })
    }

    pub fn named(batch: &RecordBatch, feature: &str) -> Result<Self> {
        Self::of(column(batch, feature)?)
    }

    /// A table that a slice query names.
    pub fn of_slices(slices: &RecordBatch, table: &SliceTable) -> Result<Self> {
        match table.is_region() {
            true => Ok(Self::one_row_each(slices.clone())),
            false => Self::named(slices, &table.name),
        }
    }

    /// The population's table, from a batch that has at least one slice.
    pub fn of_population(batch: &RecordBatch, feature: &str) -> Result<Self> {
        match column(batch, &population_column(feature))?.as_dictionary_opt::<datafusion::arrow::datatypes::Int32Type>()
        {
            Some(population) if !population.is_empty() => {
                Self::of(&population.values().slice(population.keys().value(0) as usize, 1))
            }
            _ => exec_err!("the slices do not carry the population of {feature}"),
        }
    }

    pub fn one_row_each(rows: RecordBatch) -> Self {
        Self { offsets: OffsetBuffer::from_repeated_length(1, rows.num_rows()), rows }
    }

    /// `ends` starts with 0.
    pub fn new(ends: &[usize], rows: RecordBatch) -> Result<Self> {
        if i32::try_from(rows.num_rows()).is_err() {
            return exec_err!("a feature table can have at most {} rows", i32::MAX);
        }
        Ok(Self { offsets: OffsetBuffer::new(ends.iter().map(|&end| end as i32).collect()), rows })
    }

    /// Puts each slice's rows in the order of these columns.
    pub fn sorted_by<'a>(self, dimensions: impl Iterator<Item = &'a str>) -> Result<Self> {
        let keys: Vec<ArrayRef> = dimensions.filter_map(|name| self.rows.column_by_name(name).cloned()).collect();
        Ok(match nested::sorted_order(&self.offsets, &keys)? {
            Some(order) => Self { rows: take_record_batch(&self.rows, &order)?, ..self },
            None => self,
        })
    }

    pub fn into_column(self) -> Result<ArrayRef> {
        let rows = StructArray::from(self.rows);
        let item = Arc::new(Field::new_list_field(rows.data_type().clone(), true));
        Ok(Arc::new(ListArray::try_new(item, self.offsets, Arc::new(rows), None)?))
    }
}

/// The population's one table, as a column for `slices` slices.
pub(super) fn population_for(table: &ArrayRef, slices: usize) -> Result<ArrayRef> {
    Ok(Arc::new(DictionaryArray::try_new(Int32Array::from(vec![0; slices]), Arc::clone(table))?))
}
