//! `root_causes(table, dimensions, metric, is_test, aggregations, max_causes)`

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, cast, lit, when};
use itertools::Itertools;
use mra_cube::{Family, plain_type};

use super::Function;
use crate::error::Within;
use crate::expr::{Builtin, as_sums, builtin, divide, division, field_of, is_constant};
use crate::expr::{restricted, spelling, substitute};
use crate::logical::{Node, RootCauses, RowTerm};
use crate::names::column;
use crate::sql::family::Spelt;
use crate::sql::scope::Scope;
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call, Term};
use crate::types::{Schemas, bookkeeping_fields};

pub(super) const ROOT_CAUSES: Function = Function {
    name: "root_causes",
    summary: "Finds the few regions that together explain a change",
    parameters: &["table", "dimensions", "metric", "is_test", "aggregations", "max_causes"],
    build,
};

const MOST_CAUSES: u64 = 10;

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let table = call.required("table", |term| binder.table(term))?;
    let mut definitions = Definitions::new(table.clone());
    call.optional("aggregations", |term| definitions.add_aggregations(binder, term))?;
    let (metric, (numerator, denominator)) = call.required("metric", |term| {
        let metric = metric(binder, term, &mut definitions)?;
        definitions.measure(metric.clone());
        Ok((spelling(&metric), row_terms(&as_sums(metric)?)?))
    })?;
    let is_test = call.required("is_test", |term| {
        let condition = binder.expr(term, &definitions.columns())?;
        let name = definitions.dimension(condition.clone(), "is_test")?;
        match plain_type(field_of(&condition, table.schema())?.data_type()) {
            DataType::Boolean => Ok(definitions.get(&name).cloned().unwrap_or(condition)),
            other => plan_err!("{term} is {other}, not true or false; compare it with something, as in {term} = …"),
        }
    })?;
    let spelt = call.required("dimensions", |term| Spelt::dimensions(binder, term, &definitions.choices()))?;
    let max_causes = call.optional("max_causes", |term| {
        let value = binder.literal(term)?;
        match value.cast_to(&DataType::UInt64) {
            Ok(ScalarValue::UInt64(Some(count @ 1..=MOST_CAUSES))) if value.data_type().is_integer() => {
                Ok(count as usize)
            }
            _ => plan_err!("expected a whole number from 1 to {MOST_CAUSES}, not {term}"),
        }
    })?;
    let names = spelt.schemas.attributes.clone();
    if let Some(name) =
        names.iter().find(|name| *name == RootCauses::RANK || RootCauses::VALUES.contains(&name.as_str()))
    {
        return plan_err!("dimensions: the result has a column named {name} already; rename it in a subquery");
    }

    let is_ratio = denominator.is_some();
    let values = definitions.attributes_of(&spelt).within("dimensions")?;
    let dimensions = values.into_iter().zip(&names).map(|(value, name)| value.alias(name));
    let cells =
        cells(definitions.into_table(), dimensions.collect(), is_test, numerator, denominator.unwrap_or(lit(1.0)))?;
    let attribute = |name: &String| {
        let field = cells.schema().field_with_unqualified_name(name)?;
        Result::<_>::Ok(Field::new(name, plain_type(field.data_type()).clone(), true).into())
    };
    let fields = std::iter::once(Field::new(RootCauses::RANK, DataType::Int64, false).into())
        .chain(bookkeeping_fields(true))
        .chain(names.iter().map(attribute).collect::<Result<Vec<_>>>()?)
        .chain(RootCauses::VALUES.map(|name| Field::new(name, DataType::Float64, true).into()));
    let schema = Schema::new(fields.collect::<datafusion::arrow::datatypes::Fields>());
    // A longer description is seldom an explanation, and among many dimensions there are too many of them.
    let max_degree = if names.len() <= 8 { 4 } else { 3 };
    let family =
        Family::subsets(&(0..names.len()).collect_vec()).up_to_degree(max_degree)?.difference(&Family::unit())?;
    let regions = Schemas { attributes: names, family };
    Ok(Node::table(RootCauses { regions, metric, is_ratio, max_causes: max_causes.unwrap_or(5) }, cells, schema)?
        .into_plan())
}

/// An expression of aggregates, which the query spells with them or with measures.
fn metric(binder: &mut Binder, term: &Term, definitions: &mut Definitions) -> Result<Expr> {
    if let Some(metric) = definitions.aggregated(binder, term)? {
        return Ok(metric);
    }
    let of_columns = binder.expr(term, &definitions.columns()).ok();
    match (binder.expr(term, &Scope::of("measure", &definitions.measures()?)?), of_columns) {
        (Err(_), Some(Expr::Column(column))) => {
            plan_err!("{0} is a column, not a measure; write sum({0})", column.name)
        }
        (expr, _) => {
            let metric = substitute(expr?, |name| definitions.get(name).cloned())?;
            definitions.checked_measure(metric)
        }
    }
}

/// What one row adds to the metric's numerator, and to its denominator if it has one.
fn row_terms(metric: &Expr) -> Result<(Expr, Option<Expr>)> {
    let float = |expr: &Expr| cast(expr.clone(), DataType::Float64);
    let unfit = || plan_err!("expected a sum, a count, an avg or a ratio of sums, and {} is none", spelling(metric));
    let sum_of = |part: &Expr| match row_terms(part)? {
        (term, None) => Ok(term),
        _ => unfit().map(|(term, _): (Expr, Option<Expr>)| term),
    };
    let scaled = |part: &Expr, scale: &dyn Fn(Expr) -> Expr| row_terms(part).map(|(y, n)| (scale(y), n));
    if let Some((kind @ (Builtin::Sum | Builtin::Count), argument, params)) = builtin(metric) {
        let is_counted =
            params.filter.iter().fold(argument.clone().is_not_null(), |all, filter| all.and(*filter.clone()));
        let value = if kind == Builtin::Sum { float(argument) } else { lit(1.0) };
        return Ok((when(is_counted, value).otherwise(lit(0.0))?, None));
    }
    match (metric, division(metric)) {
        (_, Some((dividend, divisor))) if is_constant(divisor) => scaled(dividend, &|y| divide(y, float(divisor))),
        (_, Some((dividend, divisor))) => Ok((sum_of(dividend)?, Some(sum_of(divisor)?))),
        (Expr::Alias(alias), _) => row_terms(&alias.expr),
        (Expr::Cast(inner), _) if inner.field.data_type().is_floating() => row_terms(&inner.expr),
        (Expr::Negative(inner), _) => scaled(inner, &|y| -y),
        (Expr::BinaryExpr(BinaryExpr { left, op, right }), _) => match op {
            Operator::Plus => Ok((sum_of(left)? + sum_of(right)?, None)),
            Operator::Minus => Ok((sum_of(left)? - sum_of(right)?, None)),
            Operator::Multiply if is_constant(left) => scaled(right, &|y| y * float(left)),
            Operator::Multiply if is_constant(right) => scaled(left, &|y| y * float(right)),
            _ => unfit(),
        },
        _ => unfit(),
    }
}

/// The input of [`RootCauses`].
fn cells(table: LogicalPlan, dimensions: Vec<Expr>, is_test: Expr, y: Expr, n: Expr) -> Result<LogicalPlan> {
    let keys = dimensions.iter().map(|dimension| column(dimension.schema_name().to_string())).collect_vec();
    let part = |sign: f64| when((y.clone() * lit(sign)).gt(lit(0.0)), y.clone() * lit(sign)).otherwise(lit(0.0));
    let terms = [
        is_test.alias("__is_test"),
        n.alias(RowTerm::Denominator.column()),
        part(1.0)?.alias(RowTerm::Positive.column()),
        part(-1.0)?.alias(RowTerm::Negative.column()),
    ];
    let total = |(is_test, factors): (bool, &[RowTerm])| {
        let product = factors.iter().map(|term| column(term.column())).reduce(|a, b| a * b).unwrap_or(lit(1.0));
        Ok(restricted(sum(product), &column("__is_test").eq(lit(is_test)))?
            .alias(RootCauses::sum_name(is_test, factors)))
    };
    let sums: Vec<Expr> =
        [false, true].into_iter().cartesian_product(RootCauses::SUMS).map(total).collect::<Result<_>>()?;
    LogicalPlanBuilder::from(table).project(dimensions.into_iter().chain(terms))?.aggregate(keys, sums)?.build()
}
