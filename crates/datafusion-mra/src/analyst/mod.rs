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

mod aggregates;
mod spelling;

use std::sync::Arc;

use aggregates::{BooleansAsNumbers, CountIf};
use datafusion::common::{DataFusionError, Result};
use datafusion::config::ExtensionOptions;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{LogicalPlan, SetVariable, Statement};
use datafusion::prelude::SessionContext;
use spelling::Spelling;

use crate::config::MraOptions;
use crate::error::{OtherCase, blameless};

/// Installs MRA, lets a column of 0 and 1 be `is_test`, and adds `year`, `quarter`, `month`, `day`, `dayname`,
/// `date_diff` and `count_if`. A function that the context has already stays.
pub fn install(context: &SessionContext) -> Result<()> {
    crate::session::install(context);
    let state = context.state_ref();
    let mut state = state.write();
    let settings = MraOptions { takes_flags: true, ..MraOptions::of(state.config_options()) };
    state.config_mut().options_mut().extensions.insert(settings);
    if state.udaf(CountIf::NAME).is_err() {
        state.register_udaf(CountIf::function())?;
        state.register_expr_planner(aggregates::count_if_planner())?;
    }
    crate::functions::dates::add_to(&mut state)
}

/// Plans one statement, for `execute_logical_plan`. A column's name may be in any letter case, quoted or not, if only
/// one column fits. `sum` and `avg` take a Boolean, and `RESET` takes an `mra.` setting.
///
/// A statement that DataFusion can plan as it stands gets just that plan.
pub async fn plan(context: &SessionContext, sql: &str) -> Result<LogicalPlan> {
    let mut state = context.state();
    state.config_mut().options_mut().sql_parser.collect_spans = true;
    let (mut spelling, mut takes_booleans) = (Spelling::new(sql, &state.config_options().sql_parser)?, false);
    loop {
        let error = match state.statement_to_plan(spelling.statement()?).await {
            Ok(plan) => return Ok(with_reset(plan)),
            Err(error) => error,
        };
        let mut names = OtherCase::all_in(&error, &[]);
        if names.is_empty() && matches!(error.find_root(), DataFusionError::SchemaError(..)) {
            names = OtherCase::all_in(&error, &columns_of_tables(&state, &spelling).await?);
        }
        if names.iter().filter(|name| spelling.respell(name)).count() > 0 {
            continue;
        }
        if !takes_booleans && error.iter().any(|error| error.to_string().contains("Boolean")) {
            state.register_expr_planner(Arc::new(BooleansAsNumbers))?;
            takes_booleans = true;
        } else if !spelling.respell_aggregated(|name| state.udaf(name).is_ok()) {
            return Err(blameless(error));
        }
    }
}

/// The names of the columns of every table that the statement reads.
async fn columns_of_tables(state: &SessionState, spelling: &Spelling) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for table in state.resolve_table_references(&spelling.statement()?)? {
        if let Ok(schema) = state.schema_for_ref(table.clone())
            && let Some(table) = schema.table(table.table()).await?
        {
            names.extend(table.schema().fields().iter().map(|field| field.name().clone()));
        }
    }
    Ok(names)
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
