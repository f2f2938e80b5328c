//! The measures of cells as their stamp spells them: SQL over *arguments*, each of which is named by its own SQL.
//!
//! `sum(price * quantity) FILTER (WHERE paid)` is `sum("(price * quantity) FILTER (WHERE paid)")`. An argument's name is only
//! compared, never planned, so cells open in a session that lacks the functions that made them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::config::SqlParserOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, Result, plan_err};
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams};
use datafusion::logical_expr::{Expr, lit, when};
use datafusion::sql::unparser::Unparser;
use itertools::Itertools;
use mra_cube::{Aggregate, Quantile, plain_type};

use crate::error::Within;
use crate::expr::{CellMeasures, OpenCells, contains, counts_rows, division, field_of, folded, has_subquery, kernel};
use crate::expr::{aggregates_in, replace, spelling, state_arguments, with_true_division};
use crate::names::{column, unused};
use crate::sql::Binder;
use crate::types::{Attribute, Cells, names};

/// `expr` as SQL that does not depend on the table's name.
pub(crate) fn measure_sql(expr: &Expr) -> Result<String> {
    let plain = |expr: Expr| {
        Ok(Transformed::yes(match expr {
            Expr::Alias(alias) => *alias.expr,
            Expr::Column(read) => column(read.name),
            other => division(&other).map(|(a, b)| a.clone() / b.clone()).unwrap_or(other),
        }))
    };
    Ok(Unparser::default().expr_to_sql(&expr.clone().transform_up(plain)?.data)?.to_string())
}

/// What some measures aggregate.
pub(crate) struct Argument {
    pub name: String,
    pub data_type: DataType,
    /// Its value in a row, which is NULL where the aggregate's filter fails.
    pub value: Expr,
}

/// `measure`, which is of a table that has this `schema`, over `arguments`, to which it adds those that are new. No argument takes
/// the name of one of `dimensions` unless it is that dimension.
pub(crate) fn over_arguments(
    binder: &Binder,
    measure: &Expr,
    (schema, dimensions): (&DFSchemaRef, &[(String, Expr)]),
    arguments: &mut Vec<Argument>,
) -> Result<Expr> {
    if has_subquery(measure) || contains(measure, |part| matches!(part, Expr::Placeholder(_))) {
        return plan_err!(
            "a subquery or a placeholder could differ from one day's cells to the next; make it a column of the input"
        );
    }
    replace(measure.clone(), |part| {
        let Expr::AggregateFunction(mut call) = part.clone() else { return Ok(None) };
        for constant in call.params.args.iter_mut().skip(1).filter(|argument| !argument.any_column_refs()) {
            *constant = folded(constant.clone(), &binder.options)?;
        }
        let Some(values) = state_arguments(&call) else {
            return plan_err!("{} has no state that can be merged, so cells cannot keep it", spelling(part));
        };
        let filter = call.params.filter.as_deref();
        let mut argument = |value: &Expr| {
            let mut name = value.try_as_col().map_or_else(|| measure_sql(value), |read| Ok(read.name.clone()))?;
            let mut value = value.clone();
            if let Some(filter) = filter {
                name = format!("{name} FILTER (WHERE {})", measure_sql(filter)?);
                value = when(filter.clone(), value).end()?;
            }
            let defined = dimensions
                .iter()
                .map(|(name, value)| (name, value))
                .chain(arguments.iter().map(|own| (&own.name, &own.value)));
            let name = unused(&name, |name| defined.clone().any(|(known, other)| known == name && *other != value));
            if arguments.iter().all(|known| known.name != name) {
                arguments.push(Argument {
                    name: name.clone(),
                    data_type: widened(field_of(&value, schema)?.data_type()),
                    value,
                });
            }
            Result::<_>::Ok(column(name))
        };
        let mut args: Vec<Expr> = match counts_rows(&call) {
            true if filter.is_none() => vec![lit(1_i64)],
            true => vec![argument(&lit(1_i64))?],
            false => values.iter().map(argument).try_collect()?,
        };
        if let Some((Aggregate::Quantile(_, Quantile::Share(share)), _)) = kernel(&call) {
            args.push(lit(f64::from_bits(share)));
        }
        let params =
            AggregateFunctionParams { args, filter: None, order_by: Vec::new(), null_treatment: None, ..call.params };
        Ok(Some(Expr::AggregateFunction(AggregateFunction { func: call.func, params })))
    })
}

/// One type for those that have the same states, so that a day's file may be read with another than the last.
fn widened(data_type: &DataType) -> DataType {
    match plain_type(data_type) {
        signed if signed.is_signed_integer() => DataType::Int64,
        unsigned if unsigned.is_unsigned_integer() => DataType::UInt64,
        text if text.is_string() => DataType::Utf8,
        DataType::LargeBinary | DataType::BinaryView => DataType::Binary,
        other => other.clone(),
    }
}

/// What the measures of cells, and the arguments of a call on them, can name.
pub(crate) fn scope_of(dimensions: &[Attribute], arguments: &[(String, DataType)]) -> Result<DFSchemaRef> {
    let arguments = arguments.iter().filter(|(name, _)| !names(dimensions).contains(&name.as_str()));
    let arguments = arguments.map(|(name, data_type)| Arc::new(Field::new(name, data_type.clone(), true)));
    let fields = dimensions.iter().map(|dimension| Arc::clone(&dimension.field)).chain(arguments);
    Ok(Arc::new(DFSchema::from_unqualified_fields(fields.collect(), Default::default())?))
}

/// Plans the measures of `cells`, in one way whatever the session's dialect.
pub(crate) fn open(binder: &Binder, cells: Cells) -> Result<OpenCells> {
    let (mut session, scope) = (binder.session()?, scope_of(&cells.dimensions, &cells.arguments)?);
    session.config_mut().options_mut().sql_parser =
        SqlParserOptions { recursion_limit: binder.options.sql_parser.recursion_limit, ..SqlParserOptions::default() };
    let planned = |sql: &str| {
        let expr = with_true_division(session.create_logical_expr(sql, &scope)?.unalias_nested().data, &scope)?;
        let outside = replace(expr.clone(), |part| Ok(matches!(part, Expr::AggregateFunction(_)).then(|| lit(0))))?;
        let is_nested = |call: &&Expr| matches!(call, Expr::AggregateFunction(call) if call.params.args.iter().any(|own| !aggregates_in(own).is_empty()));
        if outside.any_column_refs() || has_subquery(&expr) || aggregates_in(&expr).iter().any(is_nested) {
            return plan_err!("{sql} is no measure; the cells are damaged");
        }
        Ok(expr)
    };
    let measure = |(name, sql): &(String, String)| planned(sql).within(name).map(|expr| (name.clone(), expr));
    let measures = cells.measures.iter().map(measure).try_collect().within("the measures of these cells")?;
    Ok(OpenCells { cells: Arc::new(cells), measures: Arc::new(CellMeasures { scope: Arc::clone(&scope), measures }) })
}
