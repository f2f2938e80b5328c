//! One query of a database, as a source of rows. It runs where it was planned, so no password goes to a worker.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, Partitioning};
use futures::{StreamExt, stream};
use itertools::Itertools;

use crate::connection::{Connection, Database};
use crate::dialect::Dialect;
use crate::values::conformed;

#[derive(Clone, Debug)]
pub(crate) struct Query {
    database: Database,
    pub schema: SchemaRef,
    pub sql: String,
}

impl Query {
    /// That of these `columns`, each with its SQL, and of the clauses in `rest`.
    pub fn new(database: &Database, columns: Vec<(Field, String)>, rest: &str) -> Self {
        let (fields, items): (Vec<Field>, Vec<String>) = columns.into_iter().unzip();
        let mut sql = format!("SELECT {} {rest}", if items.is_empty() { "1".into() } else { items.join(", ") });
        // SQLite's driver takes each column's type from its first rows, which may all be NULL. So one more row comes first.
        if database.dialect == Dialect::Sqlite {
            let sample = |field: &Field| match field.data_type() {
                DataType::Float64 => "0.0",
                DataType::Binary => "x''",
                text if text.is_string() => "''",
                _ => "0",
            };
            let samples = if fields.is_empty() { "0".into() } else { fields.iter().map(sample).join(", ") };
            sql = format!("SELECT {samples} UNION ALL SELECT * FROM ({sql})");
        }
        Self { database: database.clone(), schema: Arc::new(Schema::new(fields)), sql }
    }

    pub fn into_plan(self) -> Arc<dyn ExecutionPlan> {
        DataSourceExec::from_data_source(self)
    }

    fn run(&self, connection: &mut Connection, send: &mut dyn FnMut(RecordBatch) -> bool) -> Result<()> {
        let mut extra_rows = usize::from(self.database.dialect == Dialect::Sqlite);
        connection.read(&self.sql, |batch| {
            let skipped = extra_rows.min(batch.num_rows());
            let batch = batch.slice(skipped, batch.num_rows() - skipped);
            extra_rows -= skipped;
            let columns =
                batch.columns().iter().zip(self.schema.fields()).map(|(values, field)| conformed(values, field));
            let columns = columns.try_collect().map_err(|problem| self.database.failed(&problem))?;
            let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            Ok(send(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &rows)?))
        })
    }
}

impl DataSource for Query {
    fn open(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let query = self.clone();
        let start = async move { query.database.clone().stream(move |connection, send| query.run(connection, send)) };
        Ok(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), stream::once(start).flatten())))
    }

    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => writeln!(f, "sql={}", self.sql.replace('\n', " ")),
            _ => write!(f, "database={}, sql={}", self.database.uri, self.sql),
        }
    }

    fn output_partitioning(&self) -> Partitioning {
        Partitioning::UnknownPartitioning(1)
    }

    fn eq_properties(&self) -> EquivalenceProperties {
        EquivalenceProperties::new(Arc::clone(&self.schema))
    }

    fn partition_statistics(&self, _: Option<usize>) -> Result<Arc<Statistics>> {
        Ok(Arc::new(Statistics::new_unknown(&self.schema)))
    }

    fn with_fetch(&self, _: Option<usize>) -> Option<Arc<dyn DataSource>> {
        None
    }

    fn fetch(&self) -> Option<usize> {
        None
    }

    fn try_swapping_with_projection(&self, _: &ProjectionExprs) -> Result<Option<Arc<dyn DataSource>>> {
        Ok(None)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}
