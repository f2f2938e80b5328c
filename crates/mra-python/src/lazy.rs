//! A dataset or a LazyFrame, which each query scans for the columns that it needs.

use std::sync::Arc;

use arrow_pyarrow::PyArrowType;
use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use pyo3::prelude::*;

use crate::errors::passed_on;
use crate::refused;
use crate::shutdown::inside_python;

#[derive(Clone, Debug)]
pub struct LazyTable {
    pub schema: SchemaRef,
    /// Takes some columns' names, and gives an iterator of their batches, each with its number of rows.
    pub scan: Arc<Py<PyAny>>,
}

#[async_trait]
impl TableProvider for LazyTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema =
            projection.map_or(Ok(Arc::clone(&self.schema)), |wanted| self.schema.project(wanted).map(Arc::new))?;
        schema.fields().iter().try_for_each(|field| refused::check(field))?;
        let narrowed = Arc::new(Self { schema: Arc::clone(&schema), scan: Arc::clone(&self.scan) });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![narrowed], None, [], false, limit)?))
    }
}

impl LazyTable {
    fn next(&self, batches: &Py<PyAny>) -> Result<Option<RecordBatch>> {
        let next = inside_python(|py| {
            let item = batches.bind(py).try_iter().and_then(|mut all| all.next().transpose());
            item.and_then(|item| {
                item.map(|item| item.extract::<(Option<PyArrowType<RecordBatch>>, usize)>()).transpose()
            })
            .map_err(passed_on)
        })?;
        let Some((batch, rows)) = next else { return Ok(None) };
        let columns = batch.map_or_else(Vec::new, |batch| batch.0.columns().to_vec());
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        match RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options) {
            Ok(batch) => Ok(Some(batch)),
            Err(error) => exec_err!("a lazy frame gave other columns than it declared; collect it first ({error})"),
        }
    }
}

impl PartitionStream for LazyTable {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStream::builder(Arc::clone(&self.schema), 2);
        let (table, sender) = (self.clone(), stream.tx());
        stream.spawn_blocking(move || {
            let names = Vec::from_iter(table.schema.fields().iter().map(|field| field.name()));
            let batches = inside_python(|py| table.scan.call1(py, (names,)).map_err(passed_on))?;
            let send_all = || {
                // The receiver goes when the query has enough rows or is cancelled.
                while let Some(batch) = table.next(&batches)?
                    && sender.blocking_send(Ok(batch)).is_ok()
                {}
                Ok(())
            };
            // Dropping the iterator ends the frame's own threads, which would otherwise run until Python is next entered.
            send_all().and(inside_python(|_| {
                drop(batches);
                Ok(())
            }))
        });
        stream.build()
    }
}
