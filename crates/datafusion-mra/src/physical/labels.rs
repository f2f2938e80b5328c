//! Reading the `_schema` column.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use mra_cube::{RowSchemas, distinct_labels};

use super::batch::{column, conform};
use crate::types::{SCHEMA, Schemas};

/// Reads `_schema`. A value outside `schemas` is an error, so no row is ever passed over in silence.
pub(super) fn row_schemas(batch: &RecordBatch, schemas: &Schemas) -> Result<RowSchemas> {
    let labels = conform(Arc::clone(column(batch, SCHEMA)?), &DataType::Utf8)?;
    let (labels, ids) = distinct_labels(labels.as_string());
    Ok(RowSchemas {
        distinct: labels.into_iter().map(|label| schemas.parse_stored(label)).collect::<Result<_>>()?,
        ids,
    })
}

/// The rows of `batch` whose schema passes `test`.
pub(super) fn with_schema(
    batch: &RecordBatch,
    schemas: &Schemas,
    test: impl Fn(&[usize]) -> bool,
) -> Result<RecordBatch> {
    Ok(filter_record_batch(batch, &row_schemas(batch, schemas)?.mask(test)?)?)
}
