//! NULL in a column of `PARTITIONED BY`. DataFusion's writer does not look at validity, and so files such a row under 0 or ''.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::compute::{filter_record_batch, is_null, not};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, exec_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use itertools::Itertools;

use super::Destination;

/// `rows`, with the text `name` for each such NULL. Those rows get batches of their own, so that the other values keep
/// their type, and with it their spelling.
pub(super) fn named(
    rows: SendableRecordBatchStream,
    destination: &Destination,
    name: String,
) -> SendableRecordBatchStream {
    let (schema, destination) = (rows.schema(), destination.clone());
    let split = move |batch| {
        let by_column = |batches: Vec<RecordBatch>, column: &String| {
            batches.into_iter().map(|batch| split(batch, column, &destination, &name)).flatten_ok().collect()
        };
        let batches: Result<_> = destination.partition_by.iter().try_fold(vec![batch], by_column);
        std::future::ready(batches.map(|batches| stream::iter(batches.into_iter().map(Ok))))
    };
    Box::pin(RecordBatchStreamAdapter::new(schema, rows.and_then(split).try_flatten()))
}

fn split(batch: RecordBatch, column: &str, destination: &Destination, name: &str) -> Result<Vec<RecordBatch>> {
    let at = batch.schema().index_of(column)?;
    if batch.column(at).logical_null_count() == 0 {
        return Ok(vec![batch]);
    }
    if destination.keeps_partition_columns {
        return exec_err!("the partition column {column} is NULL on a row; write it without keep_partition_by_columns");
    }
    let is_null = is_null(batch.column(at))?;
    let (schema, mut columns, count) = filter_record_batch(&batch, &is_null)?.into_parts();
    let mut fields = schema.fields().to_vec();
    fields[at] = Arc::new(Field::new(column, DataType::Utf8, false));
    columns[at] = Arc::new(StringArray::new_repeated(name, count));
    let nulls = RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?;
    Ok(vec![filter_record_batch(&batch, &not(&is_null)?)?, nulls])
}
