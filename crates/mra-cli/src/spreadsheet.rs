//! `--safe-csv`: keeps a spreadsheet from running text as a formula.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions::regex::expr_fn::regexp_replace;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit};
use datafusion::prelude::SessionContext;

const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// `plan`, with a `'` before each such text or column name that it copies to CSV, or that it gives if it `prints_csv`.
pub async fn made_safe(context: &SessionContext, plan: LogicalPlan, prints_csv: bool) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Copy(mut copy) if copy.file_type.get_ext() == "csv" => {
            copy.input = Arc::new(quoted(Arc::unwrap_or_clone(copy.input), &copy.partition_by)?);
            Ok(LogicalPlan::Copy(copy))
        }
        // `EXECUTE` has no columns until it is given its prepared plan.
        plan if prints_csv => quoted(context.execute_logical_plan(plan).await?.into_unoptimized_plan(), &[]),
        plan => Ok(plan),
    }
}

/// The columns named in `folders` are not written.
fn quoted(plan: LogicalPlan, folders: &[String]) -> Result<LogicalPlan> {
    let schema = Arc::clone(plan.schema());
    let columns = schema.iter().map(|(table, field)| {
        let (name, mut value) = (field.name(), Expr::Column((table, field).into()));
        let is_text = match field.data_type() {
            DataType::Dictionary(_, values) => values.is_string(),
            other => other.is_string(),
        };
        if is_text && !folders.contains(name) {
            value = regexp_replace(cast(value, DataType::Utf8), lit(r"^([=+\-@\t\r])"), lit("'$1"), None);
        }
        value.alias_qualified(
            table.cloned(),
            if name.starts_with(FORMULA_STARTS) { format!("'{name}") } else { name.clone() },
        )
    });
    LogicalPlanBuilder::from(plan).project(columns)?.build()
}
