//! Cells to which a query has added columns, as `SELECT *, date_trunc('month', day) AS month` does.

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use crate::logical::{Declare, recognise};
use crate::names::column;
use crate::storage::stamp;
use crate::types::{Attribute, Cells, Value, names, origin};

/// A `plan` that is not recognised as a value. It is cells again if all that it adds to some are functions of their dimensions.
pub(crate) fn with_derived_dimensions(plan: LogicalPlan) -> Result<(LogicalPlan, Option<Cells>)> {
    let Some(cells) = derived(&plan)? else {
        // As a plain table, each cell would count as one row.
        return match stamp::is_of_cells(plan.schema().fields()) {
            true => plan_err!(
                "these are no longer cells, which stay so through SELECT *, WHERE, UNION ALL and added columns that are computed \
                 from their dimensions; to use them as plain rows, leave out _schema"
            ),
            false => Ok((plan, None)),
        };
    };
    let columns = cells.fields().into_iter().map(|field| column(field.name()));
    let plan = LogicalPlanBuilder::from(plan).project(columns)?.build()?;
    Ok((Declare { name: "Cells", details: Vec::new() }.over(plan, Value::Cells(cells.clone()))?, Some(cells)))
}

fn derived(plan: &LogicalPlan) -> Result<Option<Cells>> {
    let LogicalPlan::Projection(projection) = origin(plan).plan else {
        return Ok(if let Some(Value::Cells(cells)) = recognise(plan)? { Some(cells) } else { None });
    };
    let given = projection.input.schema().columns();
    let is_kept = |own| projection.expr.iter().any(|expr| expr.try_as_col() == Some(own));
    let Some(mut cells) = given.iter().all(is_kept).then(|| derived(&projection.input)).transpose()?.flatten() else {
        return Ok(None);
    };
    let added = projection.expr.iter().zip(projection.schema.fields()).filter(|(expr, _)| expr.try_as_col().is_none());
    for (expr, field) in added {
        if !is_of_dimensions(expr, &cells) || cells.arguments.iter().any(|(name, _)| name == field.name()) {
            return Ok(None);
        }
        cells.dimensions.push(Attribute::dimension(field));
    }
    Ok(Some(cells))
}

fn is_of_dimensions(expr: &Expr, cells: &Cells) -> bool {
    !expr.is_volatile() && expr.column_refs().iter().all(|read| names(&cells.dimensions).any(|name| name == read.name))
}
