//! From an Arrow stream to a table.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, RecordBatchReader};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ffi_stream::ArrowArrayStreamReader;
use datafusion::common::plan_err;
use datafusion::datasource::{MemTable, TableProvider};
use datafusion::error::Result;
use pyo3::prelude::*;

use crate::{failure, refused};

/// Fewer rows than this are not worth a partition, and stay in order.
const LEAST_ROWS: usize = 50_000;

/// Reads the whole stream now, since many can be read only once. Its producer may need the GIL on another thread.
pub fn collect(
    py: Python<'_>,
    mut stream: ArrowArrayStreamReader,
    partitions: usize,
) -> PyResult<Arc<dyn TableProvider>> {
    // pandas would apply a frame's metadata to any result.
    let (schema, mut batches) = (Arc::new(Schema::new(stream.schema().fields().clone())), Vec::new());
    while let Some(batch) = py.detach(|| stream.next()) {
        py.check_signals()?;
        batches.push(under(&schema, &batch.map_err(failure)?).map_err(failure)?);
    }
    let table = distinct(&schema).and_then(|()| MemTable::try_new(schema, divided(batches, partitions)));
    table.map(refused::guarded).map_err(|error| failure(error.message()))
}

/// The same rows under `schema`, which may differ from theirs in any metadata.
pub fn under(schema: &SchemaRef, batch: &RecordBatch) -> std::result::Result<RecordBatch, ArrowError> {
    let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(Arc::clone(schema), batch.columns().to_vec(), &rows)
}

pub fn distinct(schema: &Schema) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    match schema.fields().iter().find(|field| !seen.insert(field.name())) {
        Some(twice) => plan_err!("two columns are named {}; rename one", twice.name()),
        None => Ok(()),
    }
}

/// Up to `most` runs of as many rows. A frame comes as one batch, which is sliced and not copied.
fn divided(batches: Vec<RecordBatch>, most: usize) -> Vec<Vec<RecordBatch>> {
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    let count = (rows / LEAST_ROWS).clamp(1, most.max(1));
    let (size, mut runs, mut before) = (rows.div_ceil(count), vec![Vec::new(); count], 0);
    for mut batch in batches {
        while batch.num_rows() > 0 {
            let taken = batch.num_rows().min(size - before % size);
            runs[before / size].push(batch.slice(0, taken));
            (batch, before) = (batch.slice(taken, batch.num_rows() - taken), before + taken);
        }
    }
    runs
}
