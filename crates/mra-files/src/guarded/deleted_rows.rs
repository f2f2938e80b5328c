//! The rows of a Parquet file that a table has deleted.
//!
//! DataFusion's reader skips them if a file has a `ParquetRowSelection`, but datafusion-proto does not encode that. So they are
//! the value of a partition column that nothing reads, and the guard makes the selection of it, here or on a worker.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::physical_plan::parquet::ParquetRowSelection;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use roaring::RoaringTreemap;

use super::errors::damaged;

const COLUMN: &str = "__mra_deleted_rows";

/// That partition column.
pub fn deleted_rows_field() -> FieldRef {
    Arc::new(Field::new(COLUMN, DataType::Binary, true))
}

/// Its value for a file of so many `rows`, of which those at these positions are `deleted`.
pub fn deleted_rows_value(deleted: &RoaringTreemap, rows: u64) -> Result<ScalarValue> {
    if deleted.max().is_some_and(|last| last >= rows) {
        return Err(damaged("its table deletes a row past its end"));
    }
    let mut bytes = rows.to_le_bytes().to_vec();
    deleted.serialize_into(&mut bytes)?;
    Ok(ScalarValue::Binary((!deleted.is_empty()).then_some(bytes)))
}

/// Its place among the partition columns of `scan`.
pub(super) fn position(scan: &FileScanConfig) -> Option<usize> {
    scan.table_partition_cols().iter().position(|field| field.name() == COLUMN)
}

/// `file`, with a selection of the rows that the partition value at `position` leaves.
pub(super) fn selected(file: PartitionedFile, position: usize) -> Result<PartitionedFile> {
    let Some(ScalarValue::Binary(value)) = file.partition_values.get(position) else {
        return internal_err!("{COLUMN} is not binary");
    };
    let Some((rows, deleted)) = value.as_ref().and_then(|bytes| bytes.split_first_chunk()) else { return Ok(file) };
    let (rows, deleted) = (u64::from_le_bytes(*rows), RoaringTreemap::deserialize_from(deleted)?);
    let starts = [0].into_iter().chain(deleted.iter().map(|row| row + 1));
    let kept = starts.zip(deleted.iter().chain([rows])).map(|(start, end)| start as usize..end as usize);
    let selection = RowSelection::from_consecutive_ranges(kept, rows as usize);
    Ok(file.with_extension(ParquetRowSelection::new(selection)))
}
