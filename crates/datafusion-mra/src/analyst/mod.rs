//! The SQL that analysts type, for a host that asks for it. The `mra` shell and the Python package do.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! use datafusion_mra::analyst;
//!
//! let context = datafusion::prelude::SessionContext::new();
//! analyst::install(&context)?;
//! let plan = analyst::plan(&context, r#"SELECT year(day), avg(won) FROM (SELECT DATE '2025-02-03' AS "Day", true AS "Won") GROUP BY 1"#).await?;
//! assert_eq!(context.execute_logical_plan(plan).await?.count().await?, 1);
//! # Ok(())
//! # }
//! ```

mod count_if;
mod parameters;
mod planned_tables;
mod provider;
mod syntax;
mod tokens;

use std::collections::HashMap;
use std::sync::Arc;

use count_if::CountIf;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::config::ExtensionOptions;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, SetVariable, Statement};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser;
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast;
use parameters::ParameterTypes;
use planned_tables::PlannedTables;
use provider::Provider;
use syntax::Queries;
#[doc(hidden)]
pub use syntax::with_parser;

use crate::config::MraOptions;
use crate::error::blameless;
use crate::expr::{PARSE_DATE, PARSE_DURATION};
use crate::sql::{ExprPlanning, Resolver, for_analyst, limit_calls};

/// Installs MRA, lets a column of 0 and 1 be `is_test`, and adds `year`, `quarter`, `month`, `day`, `dayname`,
/// `date_diff`, `parse_date`, `parse_duration`, `sign` and `count_if`. A function that the context has already stays.
pub fn install(context: &SessionContext) -> Result<()> {
    crate::session::install(context);
    let state = context.state_ref();
    let mut state = state.write();
    let settings = MraOptions { takes_flags: true, ..MraOptions::of(state.config_options()) };
    state.config_mut().options_mut().extensions.insert(settings);
    if state.udaf(CountIf::NAME).is_err() {
        state.register_udaf(CountIf::function())?;
        state.register_expr_planner(count_if::count_if_planner())?;
    }
    for function in [&PARSE_DATE, &PARSE_DURATION] {
        if state.udf(function.name()).is_err() {
            state.register_udf(Arc::new((*function).clone()))?;
        }
    }
    if let (Err(_), Ok(signum)) = (state.udf("sign"), state.udf("signum")) {
        state.register_udf(Arc::new(signum.as_ref().clone().with_aliases(["sign"])))?;
    }
    crate::functions::dates::add_to(&mut state)
}

/// Plans one statement, for `execute_logical_plan`. A column's name may be in any letter case, quoted or not, and means
/// the column of the nearest scope that has one. `sum` and `avg` take a Boolean, and `RESET` takes an `mra.` setting.
/// Lists may end in a comma, and `UNPIVOT` is as in DuckDB.
pub async fn plan(context: &SessionContext, sql: &str) -> Result<LogicalPlan> {
    plan_with_params(context, sql, &HashMap::new()).await
}

/// Like [`plan`], with a value for each `$name` or `$1`, under its name without the `$`.
///
/// A placeholder has the type of its value. Under `with_param_values` it has the type that DataFusion has inferred
/// by then, so that a measure cannot take 0.5 beside an integer.
pub async fn plan_with_params(
    context: &SessionContext,
    sql: &str,
    params: &HashMap<String, ScalarValue>,
) -> Result<LogicalPlan> {
    let mut state = context.state();
    let options = state.config_mut().options_mut();
    options.sql_parser.collect_spans = true;
    // Without a zone, DataFusion drops the offset of a `TIMESTAMPTZ`. Functions have taken their zone from the session already.
    options.execution.time_zone.get_or_insert_with(|| "+00:00".into());
    let (mut statement, types) =
        (syntax::one_statement(sql, &state.config_options().sql_parser)?, ParameterTypes::of(params));
    limit_calls(&mut Queries::of(&mut statement))?;
    types.mark(&mut Queries::of(&mut statement));
    let mut provider = Provider::of(&state, &statement).await?;
    provider.expr_planners.insert(0, Arc::new(types));
    provider.relation_planners.insert(0, Arc::new(PlannedTables::default()));
    let plan = for_analyst(|| {
        let mut planner = Planner::new(&provider, &statement)?;
        Resolver::new(&mut planner).statement(&mut statement)?;
        planner.sql.statement_to_plan(statement)
    });
    let plan = with_reset(plan.map_err(blameless)?);
    if params.is_empty() { Ok(plan) } else { plan.replace_params_with_values(&params.clone().into()) }
}

struct Planner<'a> {
    provider: &'a Provider<'a>,
    sql: SqlToRel<'a, Provider<'a>>,
    context: PlannerContext,
}

impl<'a> Planner<'a> {
    /// Its expressions have the types that `statement` declares for its placeholders, if it is a `PREPARE`.
    fn new(provider: &'a Provider<'a>, statement: &parser::Statement) -> Result<Self> {
        let mut planner = Self { provider, sql: SqlToRel::new(provider), context: PlannerContext::new() };
        if let parser::Statement::Statement(inner) = statement
            && let ast::Statement::Prepare { data_types, .. } = inner.as_ref()
        {
            let field = |data_type: &ast::DataType| {
                let (expr, data_type) = (Box::new(ast::Expr::value(ast::Value::Null)), data_type.clone());
                let null = ast::Expr::Cast { kind: ast::CastKind::Cast, expr, data_type, array: false, format: None };
                Ok(Some(planner.expr(null, &DFSchema::empty())?.to_field(&DFSchema::empty())?.1))
            };
            let fields = data_types.iter().map(field).collect::<Result<_>>()?;
            planner.context = PlannerContext::new().with_prepare_param_data_types(fields);
        }
        Ok(planner)
    }
}

impl ExprPlanning for Planner<'_> {
    fn provider(&self) -> &dyn ContextProvider {
        self.provider
    }

    fn expr(&mut self, expr: ast::Expr, schema: &DFSchema) -> Result<Expr> {
        self.sql.sql_to_expr(expr, schema, &mut self.context.clone())
    }
}

/// DataFusion resets only its own settings.
fn with_reset(plan: LogicalPlan) -> LogicalPlan {
    match plan {
        LogicalPlan::Statement(Statement::ResetVariable(reset)) if reset.variable.starts_with("mra.") => {
            let default = MraOptions::default().entries().into_iter().find(|entry| entry.key == reset.variable);
            // Setting any other name gives the error that lists them.
            let value = default.and_then(|entry| entry.value).unwrap_or_default();
            LogicalPlan::Statement(Statement::SetVariable(SetVariable { variable: reset.variable, value }))
        }
        other => other,
    }
}
