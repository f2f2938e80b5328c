//! A frame with columns that could not be read. Only a query that needs one of them fails.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::{MemTable, TableProvider, TableType};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;

/// The key, in such a column's metadata, of the message for a query that needs it. `_columns.py` sets it.
const REFUSAL: &str = "mra.refusal";

/// `table`, which no query can read the refused columns of.
pub fn guarded(table: MemTable) -> Arc<dyn TableProvider> {
    match table.schema().fields().iter().try_for_each(|field| check(field)) {
        Ok(()) => Arc::new(table),
        Err(_) => Arc::new(Guarded(table)),
    }
}

pub fn check(field: &Field) -> Result<()> {
    field.metadata().get(REFUSAL).map_or(Ok(()), |message| plan_err!("{message}"))
}

/// It cannot be changed, since a change could read or write those columns.
#[derive(Debug)]
struct Guarded(MemTable);

#[async_trait]
impl TableProvider for Guarded {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    /// No filter is pushed down, so `projection` has every column that the query needs.
    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = self.schema();
        let is_needed = |position: &usize| projection.is_none_or(|needed| needed.contains(position));
        (0..schema.fields().len()).filter(is_needed).try_for_each(|position| check(schema.field(position)))?;
        self.0.scan(state, projection, filters, limit).await
    }
}
