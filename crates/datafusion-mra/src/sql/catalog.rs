//! Looking up a table that a query names only as an argument.
//!
//! DataFusion resolves the tables of `FROM` clauses before planning, because catalogs are async and
//! planning is not. It does not see arguments, so those are looked up here, in the live session.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::ObjectName;

use crate::storage::{block_on, footer};

use super::syntax::table_factor;

/// A CTE, a table that is resolved already, or else one from the catalog.
pub(super) fn table(context: &mut dyn RelationPlannerContext, name: ObjectName) -> Result<LogicalPlan> {
    let reference = context.object_name_to_table_reference(name.clone())?;
    let is_resolved = context.context_provider().get_table_source(reference.clone()).is_ok();
    let not_found = match context.plan(table_factor(name, None)) {
        Err(error) if !is_resolved => error,
        planned => return planned,
    };
    let state = session(context)?;
    let Ok(schema) = state.schema_for_ref(reference.clone()) else { return Err(not_found) };
    let Some(provider) = block_on(|| schema.table(reference.table()))? else {
        return Err(match reference.table() {
            path if path.contains(['.', '/']) => {
                let error = plan_datafusion_err!("there is no table or readable file named '{path}'");
                not_found.diagnostic().cloned().into_iter().fold(error, DataFusionError::with_diagnostic)
            }
            _ => not_found,
        });
    };
    footer::restore(LogicalPlanBuilder::scan(reference, provider_as_source(provider), None)?.build()?, &|| {
        Ok(state.clone())
    })
}

pub(super) fn session(context: &dyn RelationPlannerContext) -> Result<SessionState> {
    let source = context.context_provider().get_table_function_source(SessionFunction::NAME, Vec::new())?;
    let provider = source_as_provider(&source)?;
    let carrier = provider.downcast_ref::<SessionCarrier>();
    carrier
        .map(|carrier| carrier.0.clone())
        .ok_or_else(|| plan_datafusion_err!("{} has been replaced", SessionFunction::NAME))
}

/// A table function is the one hook through which a relation planner can reach its session.
#[derive(Debug)]
pub(crate) struct SessionFunction;

impl SessionFunction {
    pub const NAME: &str = "__mra_session";
}

impl TableFunctionImpl for SessionFunction {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        match args.session().as_any().downcast_ref::<SessionState>() {
            Some(state) => Ok(Arc::new(SessionCarrier(state.clone()))),
            None => plan_err!("this session cannot look up a table by an argument's name; pass (SELECT * FROM name)"),
        }
    }
}

#[derive(Debug)]
struct SessionCarrier(SessionState);

#[async_trait]
impl TableProvider for SessionCarrier {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::empty())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan_err!("{} is for the planner's own use", SessionFunction::NAME)
    }
}
