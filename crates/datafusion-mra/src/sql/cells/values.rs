//! Each row's share of a distinct count: 1 over the number of rows that have its value on its side. The shares add up over any
//! regions, as the count does not.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, Result, ScalarValue, UnnestOptions, plan_err};
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit};
use itertools::Itertools;

use crate::expr::{OpenCells, spelling, without_wrapping};
use crate::logical::{GroupTotal, stacked};
use crate::names::column;
use crate::types::{StateKind, names};

/// The columns that [`of_rows`] and [`of_cells`] add.
pub(crate) struct Shares {
    /// The counted value.
    pub value: Expr,
    /// How many rows with that value this row stands for.
    pub rows: Expr,
    /// How many there are on its side.
    pub total: Expr,
}

/// `table`, with the shares of `value` on each `side`.
pub(crate) fn of_rows(table: LogicalPlan, value: Expr, side: Expr) -> Result<(LogicalPlan, Shares)> {
    let rows = value.clone().is_not_null();
    let number = table.schema().fields().len();
    with_totals(table, [value, side, rows], number)
}

/// The cells of `table`, and after them a row for each of their values of `value`, which has no states.
pub(crate) fn of_cells(
    table: LogicalPlan,
    cells: &OpenCells,
    value: Expr,
    side: Expr,
) -> Result<(LogicalPlan, Shares)> {
    let lists = value.try_as_col().and_then(|argument| cells.state(StateKind::Values, &[&argument.name]));
    let Some(Expr::Column(Column { name: lists, .. })) = lists else {
        return plan_err!("these cells do not keep the values of {}", spelling(&value));
    };
    let dimensions = names(&cells.cells.dimensions).collect_vec();
    let items = LogicalPlanBuilder::from(table.clone())
        .project(dimensions.iter().copied().chain([lists.as_str()]).map(|name| column(name).alias(name)))?
        .unnest_column_with_options(Column::new_unqualified(&lists), UnnestOptions::new().with_preserve_nulls(false))?;
    let [value, rows] = ["value", "count"].map(|name| get_field(column(&lists), name));
    let (items, shares) = with_totals(items.build()?, [value, side, rows], table.schema().fields().len())?;
    let added = &items.schema().fields()[dimensions.len() + 1..];
    let padded = |plan: LogicalPlan, has: &dyn Fn(&str) -> bool| {
        let each = table.schema().fields().iter().chain(added).map(|field| {
            let null = || ScalarValue::try_from(field.data_type()).map(lit);
            Ok(if has(field.name()) { column(field.name()) } else { null()? }.alias(field.name()))
        });
        LogicalPlanBuilder::from(plan).project(each.collect::<Result<Vec<_>>>()?)?.build()
    };
    let is_added = |name: &str| added.iter().any(|field| field.name() == name);
    let both = [
        padded(table.clone(), &|name| !is_added(name))?,
        padded(items.clone(), &|name| is_added(name) || dimensions.contains(&name))?,
    ];
    Ok((stacked(both.into())?, shares))
}

/// `table`, with columns that `number` tells apart from those of another call.
fn with_totals(table: LogicalPlan, [value, side, rows]: [Expr; 3], number: usize) -> Result<(LogicalPlan, Shares)> {
    let [value_name, side_name, weight, total] =
        ["value", "side", "rows", "total"].map(|name| format!("__distinct_{name}_{number}"));
    let added = [(&value_name, value), (&side_name, side), (&weight, cast(rows, DataType::Float64))];
    let added: Vec<Expr> = added
        .into_iter()
        .map(|(name, expr)| without_wrapping(expr, table.schema()).map(|expr| expr.alias(name)))
        .try_collect()?;
    let columns = table.schema().columns().into_iter().map(Expr::Column).chain(added);
    let table = LogicalPlanBuilder::from(table).project(columns)?.build()?;
    let shares = Shares { value: column(&value_name), rows: column(&weight), total: column(&total) };
    Ok((GroupTotal { keys: vec![value_name, side_name], weight, total }.over(table)?, shares))
}
