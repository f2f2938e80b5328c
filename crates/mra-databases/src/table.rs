//! A database's table or query, whose rows stay there until a scan wants them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use crate::columns::Description;
use crate::connection::Database;
use crate::scan::Query;
use crate::settings::pushes_down;
use crate::sql::Speller;

#[derive(Debug)]
pub(crate) struct DatabaseTable {
    pub database: Database,
    /// What follows `FROM`.
    relation: String,
    description: Description,
    pub schema: DFSchema,
}

impl DatabaseTable {
    pub fn new(database: Database, relation: String, description: Description) -> Result<Self> {
        let schema = Schema::new(Vec::from_iter(description.columns.iter().map(|column| column.field.clone())));
        Ok(Self { database, relation, description, schema: schema.try_into()? })
    }

    pub fn speller(&self) -> Speller<'_> {
        Speller { dialect: self.database.dialect, table: &self.description, schema: &self.schema, is_summed: false }
    }

    /// The `FROM` clause, and a `WHERE` of these `conditions`.
    pub fn rows_where(&self, conditions: &[String]) -> String {
        let filter = if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) };
        format!("FROM {}{filter}", self.relation)
    }
}

#[async_trait]
impl TableProvider for DatabaseTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Whether a filter is sent depends on a setting, which only the scan can see. So each is applied here too.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let wanted = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let is_on = pushes_down(session.config_options());
        let spelt = |filter: &Expr| self.speller().wider_filter(&unnormalize_col(filter.clone()));
        let mut rest = self.rows_where(&Vec::from_iter(filters.iter().filter(|_| is_on).filter_map(spelt)));
        let limit = limit.filter(|_| is_on && filters.is_empty() && self.database.dialect.is_known());
        rest.extend(limit.map(|rows| format!(" LIMIT {}", rows.min(i64::MAX as usize))));
        let columns = wanted.iter().map(|&at| &self.description.columns[at]);
        let query =
            Query::new(&self.database, columns.map(|own| (own.field.clone(), own.sql.clone())).collect(), &rest);
        Ok(query.into_plan())
    }
}
