//! A table of either format.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use mra_files::{Place, of_file};

use crate::columns::Column;
use crate::conditions::Condition;
use crate::scan::Scanner;
use crate::version::Version;

/// Each scan looks for a later version, so that a view follows the table.
#[derive(Debug)]
pub(crate) struct LakeTable {
    /// What messages call it.
    name: String,
    place: Place,
    version: Arc<dyn Version>,
    schema: SchemaRef,
}

/// An `error` in reading the table that messages call `name`.
pub(crate) fn unreadable(name: &str, error: DataFusionError) -> DataFusionError {
    match error.find_root() {
        DataFusionError::ResourcesExhausted(_) => error,
        cause => of_file(plan_datafusion_err!("cannot read {name}: {}", cause.message())),
    }
}

fn schema_of(columns: &[Column]) -> Schema {
    Schema::new(Vec::from_iter(columns.iter().map(Column::field)))
}

impl LakeTable {
    pub fn provider(name: String, place: Place, version: Arc<dyn Version>) -> Arc<dyn TableProvider> {
        Arc::new(Self { name, place, schema: Arc::new(schema_of(version.columns())), version })
    }

    async fn plan(&self, state: &SessionState, wanted: &[usize], filters: &[Expr]) -> Result<Arc<dyn ExecutionPlan>> {
        let version = self.version.refreshed().await?.unwrap_or_else(|| Arc::clone(&self.version));
        let now = schema_of(version.columns());
        let position = |&at: &usize| {
            let field = self.schema.field(at);
            let Some(at) = now.fields().iter().position(|own| own.as_ref() == field) else {
                let (name, data_type) = (field.name(), field.data_type());
                return plan_err!("it no longer has a column {name} of the type {data_type}; create its view again");
            };
            match version.columns()[at].shape.unsupported() {
                Some(what) => plan_err!("its column {} has {what}, which is not supported; leave it out", field.name()),
                None => Ok(at),
            }
        };
        let wanted: Vec<usize> = wanted.iter().map(position).collect::<Result<_>>()?;
        let condition = Condition::All(filters.iter().map(|filter| Condition::of(filter, &now)).collect());
        let files = version.files(state, &condition).await?;
        let wanted = Vec::from_iter(wanted.into_iter().map(|at| (Some(at), version.columns()[at].clone())));
        Scanner::new(state, &self.place)?.live_rows(files, &wanted, version.columns()).await
    }
}

#[async_trait]
impl TableProvider for LakeTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(state) = session.as_any().downcast_ref() else { return plan_err!("this session cannot read files") };
        let wanted = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        self.plan(state, &wanted, filters).await.map_err(|error| unreadable(&self.name, error))
    }
}
