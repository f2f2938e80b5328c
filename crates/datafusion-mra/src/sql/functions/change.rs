//! The arguments that `root_causes` and `explain_change` share, and the rows that both read.

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::core::expr_fn::{coalesce, greatest};
use datafusion::functions_aggregate::sum::sum;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder, Operator, cast, lit};
use itertools::Itertools;
use mra_cube::plain_type;
use mra_explain::Term as RowTerm;

use crate::config::MraOptions;
use crate::expr::{Builtin, aggregates_in, as_sums, builtin, counted_value, divide, division, field_of, is_constant};
use crate::expr::{
    OpenCells, change_products, change_sums, change_terms, replace, spelling, substitute, without_wrapping,
};
use crate::logical::{Change, Node, PartialSums};
use crate::names::column;
use crate::sql::cells::values::Shares;
use crate::sql::family::Spelt;
use crate::sql::scope::Scope;
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call, Term};
use crate::types::StateKind;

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
        let mut definitions = Definitions::of_call(binder, call)?;
        let metric = call.required("metric", |term| {
            let metric = metric(binder, term, &mut definitions)?;
            definitions.measure(metric.clone());
            counted(&as_sums(metric.clone())?)?;
            change_terms(&as_sums(metric.clone())?).map(|_| metric)
        })?;
        let is_test = call.required("is_test", |term| {
            let condition = binder.expr(term, &definitions.columns())?;
            let condition = binder.flag(&condition, &definitions.columns()).unwrap_or(condition);
            let name = definitions.dimension(condition.clone(), "is_test")?;
            match plain_type(field_of(&condition, &definitions.columns().schema)?.data_type()) {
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
        let (metric, is_ratio) =
            (as_sums(self.metric.clone())?, change_terms(&as_sums(self.metric.clone())?)?.1.is_some());
        let Terms { counted, of_a_row, sums } = match self.definitions.cells().cloned() {
            Some(cells) => self.of_cells(metric, &cells)?,
            None => self.of_rows(metric)?,
        };
        further.extend(
            Change::COUNTED.into_iter().zip(counted).filter_map(|(name, value)| Some((name.to_owned(), value?))),
        );
        let names = |columns: &[(String, Expr)]| columns.iter().map(|(name, _)| name.clone()).collect();
        let change = Change {
            dimensions: names(&dimensions),
            metric: spelling(&self.metric),
            is_ratio,
            further: names(&further),
        };

        let coded = dimensions
            .into_iter()
            .chain([(Change::IS_TEST.into(), cast(self.is_test, DataType::Boolean))])
            .chain(further);
        let table = self.definitions.into_table();
        let output = |(name, expr): (String, Expr)| without_wrapping(expr, table.schema()).map(|expr| expr.alias(name));
        let rows: Vec<Expr> =
            coded.chain(of_a_row.into_iter().map(|(name, expr)| (name.into(), expr))).map(output).try_collect()?;
        let sums = RowTerm::PRODUCTS.into_iter().zip(sums).map(|(factors, sum)| sum.alias(Change::sum_name(factors)));
        let input =
            LogicalPlanBuilder::from(table).project(rows)?.project(change.coded().map(column).chain(sums))?.build()?;
        if !self.has_workers {
            return Ok((change, input));
        }
        let plain = |field: &FieldRef| Field::new(field.name(), plain_type(field.data_type()).clone(), true);
        let schema = Schema::new(input.schema().fields().iter().map(plain).collect_vec());
        Ok((change.clone(), Node::table(PartialSums { change }, input, schema)?.into_plan()))
    }

    fn of_rows(&mut self, metric: Expr) -> Result<Terms> {
        let (counted, mut repeats) = (counted(&metric)?, vec![lit(1.0)]);
        let metric = replace(metric, |part| {
            let Some(value) = counted_value(part)? else { return Ok(None) };
            let Shares { rows, total, .. } = self.definitions.distinct_shares(value, self.is_test.clone())?;
            repeats.push(total.clone());
            Ok(Some(sum(divide(rows, total))))
        })?;
        Ok(Terms { counted, ..Terms::of(&metric, (repeats.len() > 1).then(|| greatest(repeats)))? })
    }

    /// The sums are those of the cells' rows where the cells keep enough for that. Otherwise each cell is one row, of totals.
    fn of_cells(&mut self, metric: Expr, cells: &OpenCells) -> Result<Terms> {
        let float = |expr: Expr| cast(expr, DataType::Float64);
        let given = |all: Vec<Expr>| {
            let of_a_row = PARTS.into_iter().zip(all).collect();
            Terms { counted: [None, None], of_a_row, sums: PARTS.map(column) }
        };
        let is_metric =
            |(_, measure): &&(String, Expr)| as_sums(measure.clone()).is_ok_and(|measure| measure == metric);
        let mut equal = cells.measures.measures.iter().filter(is_metric);
        if let Some(state) = equal.find_map(|(name, _)| cells.state(StateKind::ChangeSums, &[name])) {
            return Ok(given([float(cells.rows())].into_iter().chain(change_sums(&state)).collect()));
        }
        let counted = counted(&metric)?;
        if counted.iter().all(Option::is_none) {
            let merged = cells.of_states(metric.clone())?;
            if let (Some((Builtin::Count, _, params)), Some((_, count, _))) = (builtin(&metric), builtin(&merged))
                && params.filter.is_none()
            {
                // Each row adds 1 to the denominator, and 0 or 1 to the numerator.
                let parts = [float(cells.rows()), float(count.clone()), lit(0.0)];
                return Ok(given(parts.iter().flat_map(|part| [part, part, part]).cloned().collect()));
            }
            return Terms::of(&merged, None);
        }
        let (1, [Some(value), None]) = (aggregates_in(&metric).len(), counted) else {
            return plan_err!("metric: a ratio with a distinct count needs the table's rows, which cells do not keep");
        };
        let Some(with_value) = value.try_as_col().and_then(|argument| cells.state(StateKind::Count, &[&argument.name]))
        else {
            return plan_err!("metric: these cells keep no distinct count of {}", spelling(&value));
        };
        // A value stands for the rows that have it, and its cell for those that have none.
        let Shares { value, rows, total } = self.definitions.distinct_shares(value, self.is_test.clone())?;
        let share = sum(divide(lit(1.0), total.clone()));
        let metric = replace(metric, |part| Ok(counted_value(part)?.map(|_| share.clone())))?;
        let mut terms = Terms::of(&metric, Some(greatest(vec![total, lit(1.0)])))?;
        terms.of_a_row.push(("__rows", coalesce(vec![rows, float(cells.rows() - with_value)])));
        Ok(Terms { counted: [Some(value), None], sums: terms.sums.map(|sum| sum * column("__rows")), ..terms })
    }
}

/// Names for the sums that cells have already.
const PARTS: [&str; RowTerm::PRODUCTS.len()] = ["__0", "__1", "__2", "__3", "__4", "__5", "__6", "__7", "__8"];

/// What a change reads of each row of its table, beside the dimensions.
struct Terms {
    /// The values whose distinct count is the numerator, and those whose count is the denominator.
    counted: [Option<Expr>; 2],
    /// Expressions of the table's columns, by name.
    of_a_row: Vec<(&'static str, Expr)>,
    /// The [products](RowTerm::PRODUCTS), over those names.
    sums: [Expr; RowTerm::PRODUCTS.len()],
}

impl Terms {
    /// `metric` has only sums and counts. `repeats` is as [`change_products`] takes it.
    fn of(metric: &Expr, repeats: Option<Expr>) -> Result<Self> {
        let (y, n) = change_terms(metric)?;
        let sums =
            change_products(&column("__y"), &column("__n"), repeats.as_ref().map(|_| column("__repeats")).as_ref());
        let of_a_row = [("__y", y), ("__n", n.unwrap_or(lit(1.0)))]
            .into_iter()
            .chain(repeats.map(|repeats| ("__repeats", repeats)));
        Ok(Self { counted: [None, None], of_a_row: of_a_row.collect(), sums })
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
