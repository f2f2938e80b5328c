//! The arguments that `root_causes`, `explain_change`, `explain_metric` and `incidents` share.

use std::ops::RangeInclusive;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::crypto::expr_fn::md5;
use datafusion::functions::unicode::expr_fn::left;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit, try_cast};
use itertools::Itertools;
use mra_cube::plain_type;
use mra_explain::{Metric, UNIT_DIGITS};
use mra_stats::factors::MOST_FACTORS;

use super::change_input::{Terms, counted, factor_as_sums, form_of};
use crate::config::MraOptions;
use crate::error::Within;
use crate::expr::{field_of, spelling, substitute, without_wrapping};
use crate::logical::{Change, Incidents, Node, PartialSums, stacked};
use crate::names::column;
use crate::sql::family::Spelt;
use crate::sql::scope::Scope;
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call, Term};

const MOST_ROWS: usize = 10;
pub(super) const DEFAULT_ROWS: usize = 5;

/// What is asked of a metric. Only a change has a control side.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Question {
    Change,
    Level,
    Incidents,
}

/// `table`, `dimensions`, `metric`, `is_test` or `time`, `aggregations`, `unit` and `factors`, resolved.
pub(super) struct Arguments {
    pub definitions: Definitions,
    pub dimensions: Spelt,
    pub form: Metric,
    /// Each one's name, and it as a function of sums.
    pub factors: Vec<(String, Expr)>,
    /// For incidents, each row's time, and a table whose first column has the holidays.
    pub time: Option<Expr>,
    pub holidays: Option<LogicalPlan>,
    metric: Expr,
    is_test: Expr,
    unit: Option<Expr>,
    has_workers: bool,
}

impl Arguments {
    pub fn new(binder: &mut Binder, call: &Call, question: Question) -> Result<Self> {
        let mut definitions = Definitions::of_call(binder, call)?;
        let (metric, form) = call.required("metric", |term| {
            let metric = metric(binder, term, &mut definitions)?;
            match form_of(&metric, &definitions.columns().schema)? {
                form if question == Question::Incidents && (matches!(form, Metric::Quantile(_)) || counted(&metric)? != [None, None]) => {
                    plan_err!("expected a sum, a count, an avg or a ratio of sums, since the regions' values must add up, not {term}")
                }
                Metric::Sum | Metric::Quantile(_) if question == Question::Level => {
                    plan_err!("expected an avg or a ratio of sums, which can be high or low in a segment of any size, not {term}")
                }
                form => Ok((metric, form)),
            }
        })?;
        let factors = call.optional("factors", |term| match form {
            Metric::Quantile(_) => plan_err!("a median or a percentile is no product of functions of sums"),
            _ => factors(binder, term, &mut definitions),
        })?;
        let is_test = (question == Question::Change)
            .then(|| call.required("is_test", |term| is_test(binder, term, &mut definitions)));
        let is_test = is_test.unwrap_or(Ok(lit(true)))?;
        let time = (question == Question::Incidents)
            .then(|| call.required("time", |term| time(binder, term, &mut definitions)))
            .transpose()?;
        let unit = call.optional("unit", |term| unit_group(binder, term, &mut definitions))?;
        let dimensions = call.required("dimensions", |term| {
            let spelt = Spelt::dimensions(binder, term, &definitions.choices())?;
            // The whole can have incidents by itself.
            if question == Question::Incidents { Ok(spelt) } else { spelt.not_empty() }
        })?;
        let (factors, has_workers) = (factors.unwrap_or_default(), MraOptions::of(&binder.options).has_workers);
        Ok(Self { definitions, dimensions, form, factors, time, holidays: None, metric, is_test, unit, has_workers })
    }

    /// The change, its input and the fields of the dimensions, which have these `names`, for a result that has the `others` too.
    pub fn plan_for_regions(self, names: &[String], others: &[Field]) -> Result<(Change, LogicalPlan, Vec<FieldRef>)> {
        if let Some(name) = names.iter().find(|name| others.iter().any(|other| other.name() == *name)) {
            return plan_err!("dimensions: the result has a column named {name} already; rename it in a subquery");
        }
        let values = self.definitions.attributes_of(&self.dimensions).within("dimensions")?;
        let (change, rows) = self.plan(names.iter().cloned().zip(values).collect(), Vec::new())?;
        let attribute = |name: &String| {
            let field = rows.schema().field_with_unqualified_name(name)?;
            Ok(Field::new(name, plain_type(field.data_type()).clone(), true).into())
        };
        let attributes = names.iter().map(attribute).collect::<Result<_>>()?;
        Ok((change, rows, attributes))
    }

    /// The change and its input, which has these named `dimensions` and `further` columns.
    pub fn plan(
        mut self,
        dimensions: Vec<(String, Expr)>,
        mut further: Vec<(String, Expr)>,
    ) -> Result<(Change, LogicalPlan)> {
        let (day, factors) = (self.day(), self.factors.iter().map(|(_, factor)| factor).collect_vec());
        let scope = self.definitions.columns().schema;
        let Terms { values: [above, below], of_a_row, mut sums } =
            Terms::new(&mut self.definitions, &self.is_test, &self.metric, &factors)?;
        let has_squares = self.time.is_none();
        let mut products = mra_explain::Term::PRODUCTS.iter();
        sums.retain(|_| has_squares || products.next().is_some_and(|terms| terms.len() == 1));
        let holiday = self
            .holidays
            .as_ref()
            .map(|dates| ScalarValue::try_from(dates.schema().field(0).data_type()))
            .transpose()?;
        let optional = [
            (Incidents::TIME, self.time),
            (Incidents::HOLIDAY, holiday.map(lit)),
            (Change::UNIT, self.unit),
            (Change::DAY, day),
            (Change::VALUES[0], above),
            (Change::VALUES[1], below),
        ];
        further.extend(optional.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        let names = |columns: &[(String, Expr)]| columns.iter().map(|(name, _)| name.clone()).collect();
        let change = Change {
            dimensions: names(&dimensions),
            metric: spelling(&self.metric),
            form: self.form,
            factors: factors.iter().map(|factor| form_of(factor, &scope)).try_collect()?,
            has_squares,
            further: names(&further),
        };

        let coded = dimensions
            .into_iter()
            .chain([(Change::IS_TEST.into(), cast(self.is_test, DataType::Boolean))])
            .chain(further);
        let table = self.definitions.into_table();
        let output = |(name, expr): (String, Expr)| without_wrapping(expr, table.schema()).map(|expr| expr.alias(name));
        let rows: Vec<Expr> = coded.chain(of_a_row).map(output).try_collect()?;
        let sums = sums.into_iter().zip(change.sums()).map(|(sum, name)| sum.alias(name));
        let input =
            LogicalPlanBuilder::from(table).project(rows)?.project(change.coded().map(column).chain(sums))?.build()?;
        let input = self.holidays.into_iter().try_fold(input, with_holidays)?;
        if !self.has_workers {
            return Ok((change, input));
        }
        let plain = |field: &FieldRef| Field::new(field.name(), plain_type(field.data_type()).clone(), true);
        let schema = Schema::new(input.schema().fields().iter().map(plain).collect_vec());
        Ok((change.clone(), Node::table(PartialSums { change }, input, schema)?.into_plan()))
    }

    /// For a sum, each row's date: by the one time that `is_test` reads, or else by the only one that the table has.
    fn day(&self) -> Option<Expr> {
        let scope = self.definitions.columns().schema;
        let is_time = |(_, field): &(_, &FieldRef)| {
            matches!(plain_type(field.data_type()), DataType::Date32 | DataType::Date64 | DataType::Timestamp(..))
        };
        let times = scope.iter().filter(is_time).map(|time| Expr::Column(time.into()));
        let times =
            times.filter(|time| self.definitions.cells().is_none_or(|cells| cells.check_of_a_cell(time).is_ok()));
        let is_read = |time: &Expr| time.try_as_col().is_some_and(|time| self.is_test.column_refs().contains(time));
        let (read, others): (Vec<Expr>, Vec<Expr>) = times.partition(is_read);
        let time = if read.is_empty() { others } else { read }.into_iter().exactly_one().ok()?;
        (self.form == Metric::Sum && self.time.is_none()).then(|| try_cast(time, DataType::Date32))
    }
}

/// `rows`, and a row that is otherwise NULL for each of the `holidays`. A holiday may have no row of the table.
fn with_holidays(rows: LogicalPlan, holidays: LogicalPlan) -> Result<LogicalPlan> {
    let date = Expr::Column(holidays.schema().qualified_field(0).into());
    let value = |field: &FieldRef| {
        let value = if field.name() == Incidents::HOLIDAY {
            date.clone()
        } else {
            lit(ScalarValue::try_from(field.data_type())?)
        };
        Ok(value.alias(field.name()))
    };
    let values: Vec<Expr> = rows.schema().fields().iter().map(value).collect::<Result<_>>()?;
    stacked(vec![rows, LogicalPlanBuilder::from(holidays).project(values)?.build()?])
}

/// How many causes or segments are wanted, which is at least `least`.
pub(super) fn row_count(binder: &mut Binder, call: &Call, name: &str, least: usize) -> Result<Option<usize>> {
    whole_number(binder, call, name, least..=MOST_ROWS)
}

pub(super) fn whole_number(
    binder: &mut Binder,
    call: &Call,
    name: &str,
    allowed: RangeInclusive<usize>,
) -> Result<Option<usize>> {
    call.optional(name, |term| {
        let value = binder.literal(term)?;
        match value.cast_to(&DataType::UInt32) {
            Ok(ScalarValue::UInt32(Some(count)))
                if value.data_type().is_integer() && allowed.contains(&(count as usize)) =>
            {
                Ok(count as usize)
            }
            _ => plan_err!("expected a whole number from {} to {}, not {term}", allowed.start(), allowed.end()),
        }
    })
}

/// An expression of a row, which is then no column that `*` means.
fn as_dimension(expr: Expr, wanted: &str, definitions: &mut Definitions) -> Result<Expr> {
    let name = definitions.dimension(expr.clone(), wanted)?;
    Ok(definitions.get(&name).cloned().unwrap_or(expr))
}

fn time(binder: &mut Binder, term: &Term, definitions: &mut Definitions) -> Result<Expr> {
    as_dimension(binder.time(term, &definitions.columns())?, "time", definitions)
}

fn is_test(binder: &mut Binder, term: &Term, definitions: &mut Definitions) -> Result<Expr> {
    let condition = binder.expr(term, &definitions.columns())?;
    let condition = binder.flag(&condition, &definitions.columns()).unwrap_or(condition);
    let coded = as_dimension(condition.clone(), "is_test", definitions)?;
    match plain_type(field_of(&condition, &definitions.columns().schema)?.data_type()) {
        DataType::Boolean => Ok(coded),
        other => plan_err!("{term} is {other}, not true or false; compare it with something, as in {term} = …"),
    }
}

/// Each row's group of units. Groups are as independent as the units are, and so few that rows can still be merged. The hash is the
/// same on every machine and for every encoding of the units.
fn unit_group(binder: &mut Binder, term: &Term, definitions: &mut Definitions) -> Result<Expr> {
    let unit = binder.expr(term, &definitions.columns())?;
    let data_type = plain_type(field_of(&unit, &definitions.columns().schema)?.data_type()).clone();
    if data_type.is_nested() || !unit.any_column_refs() {
        return plan_err!("expected a column or an expression that names a day, an order or a user, not {term}");
    }
    let unit = as_dimension(unit, "unit", definitions)?;
    let bytes = if data_type.is_binary() { DataType::Binary } else { DataType::Utf8 };
    Ok(left(md5(cast(unit, bytes)), lit(UNIT_DIGITS)))
}

fn factors(binder: &mut Binder, term: &Term, definitions: &mut Definitions) -> Result<Vec<(String, Expr)>> {
    let Some(entries) = term.entries()?.filter(|entries| (2..=MOST_FACTORS).contains(&entries.len())) else {
        return plan_err!(
            "expected 2 to {MOST_FACTORS} names and functions of sums, as in \
             {{volume: sum(units), price: sum(revenue) / sum(units)}}, not {term}"
        );
    };
    let mut factor = |term: &Term| {
        let factor = factor_as_sums(metric(binder, term, definitions)?)?;
        match form_of(&factor, &definitions.columns().schema)? {
            Metric::Quantile(_) => plan_err!("{term} is no function of sums"),
            _ => Ok(factor),
        }
    };
    entries.into_iter().map(|(name, term)| factor(&term).within(&name.text).map(|factor| (name.text, factor))).collect()
}

/// An expression of aggregates, which the query spells with them or with measures. Its columns are then none of those that `*` means.
fn metric(binder: &mut Binder, term: &Term, definitions: &mut Definitions) -> Result<Expr> {
    let metric = match definitions.aggregated(binder, term)? {
        Some(metric) => metric,
        None => {
            let of_columns = binder.expr(term, &definitions.columns()).ok();
            match (binder.expr(term, &Scope::of("measure", &definitions.measures()?)?), of_columns) {
                (Err(_), Some(Expr::Column(column))) => {
                    if field_of(&Expr::Column(column.clone()), &definitions.columns().schema)?.data_type().is_temporal()
                    {
                        return plan_err!("{} is a time, not a measure; check the order of the arguments", column.name);
                    }
                    return plan_err!("{0} is a column, not a measure; write sum({0})", column.name);
                }
                (expr, _) => {
                    let metric = substitute(expr?, |name| definitions.get(name).cloned())?;
                    definitions.checked_measure(metric)?
                }
            }
        }
    };
    definitions.measure(metric.clone());
    Ok(metric)
}
