//! The arguments that `root_causes` and `explain_change` share, and the rows that both read.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::core::expr_fn::greatest;
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, cast, lit, when};
use itertools::Itertools;
use mra_cube::plain_type;
use mra_explain::Term as RowTerm;

use crate::config::MraOptions;
use crate::expr::{Builtin, aggregates_in, as_sums, builtin, counted_value, divide, division, field_of, is_constant};
use crate::expr::{replace, spelling, substitute, unguarded, without_wrapping};
use crate::logical::Change;
use crate::names::column;
use crate::sql::family::Spelt;
use crate::sql::scope::Scope;
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call, Term};

const MOST_ROWS: u64 = 10;

/// `table`, `dimensions`, `metric`, `is_test` and `aggregations`, resolved.
pub(super) struct Arguments {
    pub definitions: Definitions,
    pub dimensions: Spelt,
    metric: Expr,
    is_test: Expr,
    has_workers: bool,
}

impl Arguments {
    pub fn new(binder: &mut Binder, call: &Call) -> Result<Self> {
        let table = call.required("table", |term| binder.table(term))?;
        let mut definitions = Definitions::new(table.clone());
        call.optional("aggregations", |term| definitions.add_aggregations(binder, term))?;
        let metric = call.required("metric", |term| {
            let metric = metric(binder, term, &mut definitions)?;
            definitions.measure(metric.clone());
            counted(&as_sums(metric.clone())?)?;
            row_terms(&as_sums(metric.clone())?).map(|_| metric)
        })?;
        let is_test = call.required("is_test", |term| {
            let condition = binder.expr(term, &definitions.columns())?;
            let condition = binder.flag(&condition, &definitions.columns()).unwrap_or(condition);
            let name = definitions.dimension(condition.clone(), "is_test")?;
            match plain_type(field_of(&condition, table.schema())?.data_type()) {
                DataType::Boolean => Ok(definitions.get(&name).cloned().unwrap_or(condition)),
                other => plan_err!("{term} is {other}, not true or false; compare it with something, as in {term} = …"),
            }
        })?;
        let dimensions = call.required("dimensions", |term| Spelt::dimensions(binder, term, &definitions.choices()))?;
        Ok(Self { definitions, dimensions, metric, is_test, has_workers: MraOptions::of(&binder.options).has_workers })
    }

    /// The change and its input, which has these named `dimensions` and `further` columns.
    pub fn plan(
        mut self,
        dimensions: Vec<(String, Expr)>,
        mut further: Vec<(String, Expr)>,
    ) -> Result<(Change, LogicalPlan)> {
        let (metric, mut repeats) = (as_sums(self.metric.clone())?, Vec::new());
        further.extend(
            Change::COUNTED
                .into_iter()
                .zip(counted(&metric)?)
                .filter_map(|(name, value)| Some((name.to_owned(), value?))),
        );
        let metric = replace(metric, |part| {
            let Some(value) = counted_value(part)? else { return Ok(None) };
            let (share, rows) = self.definitions.distinct_share(value, self.is_test.clone())?;
            repeats.push(rows);
            Ok(Some(sum(share)))
        })?;
        let (y, n) = row_terms(&metric)?;
        let names = |columns: &[(String, Expr)]| columns.iter().map(|(name, _)| name.clone()).collect();
        let change = Change {
            dimensions: names(&dimensions),
            metric: spelling(&self.metric),
            is_ratio: n.is_some(),
            further: names(&further),
        };

        let coded = dimensions
            .into_iter()
            .chain([(Change::IS_TEST.into(), cast(self.is_test, DataType::Boolean))])
            .chain(further);
        let terms = [
            ("__y", y),
            ("__n", n.unwrap_or(lit(1.0))),
            ("__repeats", greatest(repeats.into_iter().chain([lit(1.0)]).collect())),
        ];
        let table = self.definitions.into_table();
        let output = |(name, expr): (String, Expr)| without_wrapping(expr, table.schema()).map(|expr| expr.alias(name));
        let rows: Vec<Expr> = coded.chain(terms.map(|(name, expr)| (name.into(), expr))).map(output).try_collect()?;
        let rows = LogicalPlanBuilder::from(table).project(rows)?;
        let factor = |term: &RowTerm| match term {
            RowTerm::Denominator => column("__n"),
            RowTerm::Positive => greatest(vec![column("__y"), lit(0.0)]),
            RowTerm::Negative => greatest(vec![-column("__y"), lit(0.0)]),
        };
        // The rows of one counted value move together, so their squares count as many times as there are of them.
        let product = |factors: &[RowTerm]| {
            factors
                .iter()
                .map(factor)
                .chain((factors.len() == 2).then(|| column("__repeats")))
                .reduce(|a, b| a * b)
                .unwrap_or(lit(1.0))
        };
        let sums = |total: fn(Expr) -> Expr| {
            RowTerm::PRODUCTS.map(|factors| total(product(factors)).alias(Change::sum_name(factors)))
        };
        let keys = change.coded().map(column).collect_vec();
        // Workers send a row for each cell. On one machine the loader merges rows far faster.
        let input = if self.has_workers {
            rows.aggregate(keys, sums(sum))
        } else {
            rows.project(keys.into_iter().chain(sums(|each| each)))
        };
        Ok((change, input?.build()?))
    }
}

/// How many causes or segments are wanted.
pub(super) fn most_rows(binder: &mut Binder, call: &Call, name: &str) -> Result<usize> {
    let read = |term: &Term| {
        let value = binder.literal(term)?;
        match value.cast_to(&DataType::UInt64) {
            Ok(ScalarValue::UInt64(Some(count @ 1..=MOST_ROWS))) if value.data_type().is_integer() => {
                Ok(count as usize)
            }
            _ => plan_err!("expected a whole number from 1 to {MOST_ROWS}, not {term}"),
        }
    };
    Ok(call.optional(name, read)?.unwrap_or(5))
}

/// The values whose distinct count is the numerator, and those whose count is the denominator.
fn counted(metric: &Expr) -> Result<[Option<Expr>; 2]> {
    let of_term = |term: &Expr| match aggregates_in(term)[..] {
        [only] => counted_value(only),
        ref several if several.iter().any(|call| matches!(builtin(call), Some((Builtin::CountDistinct, ..)))) => {
            plan_err!("a distinct count cannot be added to anything, as it is in {}", spelling(term))
        }
        _ => Ok(None),
    };
    let is_scaled = |left: &Expr, right: &Expr| is_constant(left) || is_constant(right);
    match (metric, division(metric)) {
        (_, Some((above, below))) if is_constant(below) => counted(above),
        (_, Some((above, below))) => Ok([of_term(above)?, of_term(below)?]),
        (Expr::Alias(alias), _) => counted(&alias.expr),
        (Expr::Cast(inner), _) => counted(&inner.expr),
        (Expr::Negative(inner), _) => counted(inner),
        (Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }), _) if is_scaled(left, right) => {
            counted(if is_constant(left) { right } else { left })
        }
        _ => Ok([of_term(metric)?, None]),
    }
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
    let advice = match metric.as_literal().map(ScalarValue::data_type) {
        Some(text) if text.is_string() => "; leave out the quotes",
        Some(_) => "; for 1 - a / b, write (b - a) / b",
        None => "",
    };
    let unfit =
        || plan_err!("expected a sum, a count, an avg or a ratio of sums, and {} is none{advice}", spelling(metric));
    let sum_of = |part: &Expr| match row_terms(part)? {
        (term, None) => Ok(term),
        _ => unfit().map(|(term, _): (Expr, Option<Expr>)| term),
    };
    let scaled = |part: &Expr, scale: &dyn Fn(Expr) -> Expr| row_terms(part).map(|(y, n)| (scale(y), n));
    if let Some((kind @ (Builtin::Sum | Builtin::Count | Builtin::CountDistinct), argument, params)) = builtin(metric) {
        let is_counted =
            params.filter.iter().fold(argument.clone().is_not_null(), |all, filter| all.and(*filter.clone()));
        let value = if kind == Builtin::Sum { float(argument) } else { lit(1.0) };
        return Ok((when(is_counted, value).otherwise(lit(0.0))?, None));
    }
    match (metric, division(metric)) {
        (_, Some((dividend, divisor))) if is_constant(divisor) => scaled(dividend, &|y| divide(y, float(divisor))),
        (_, Some((dividend, divisor))) => Ok((sum_of(dividend)?, Some(sum_of(unguarded(divisor))?))),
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
