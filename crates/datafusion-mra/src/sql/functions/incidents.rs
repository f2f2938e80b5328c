//! `incidents(table, dimensions, time, metric, …)`

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use itertools::Itertools;
use mra_cube::{MAX_DIMENSIONS, plain_type};
use mra_explain::{Direction, INCIDENT_COLUMNS};
use mra_stats::grid::MAX_STEPS;

use super::Function;
use super::change::{Arguments, Question, whole_number};
use crate::error::Within;
use crate::expr::field_of;
use crate::logical::{Incidents, Node};
use crate::sql::{Binder, Call, Form, Term};
use crate::transformations::{TableSteps, dates_of};
use crate::types::bookkeeping_fields;

pub(super) const INCIDENTS: Function = Function {
    name: "incidents",
    summary: "Finds what broke, where and since when, with one row for each incident",
    parameters: &[
        "table",
        "dimensions",
        "time",
        "metric",
        "alpha",
        "direction",
        "min_impact",
        "max_degree",
        "aggregations",
        "every",
        "season",
        "holidays",
        "details",
    ],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let mut arguments = Arguments::new(binder, call, Question::Incidents)?;
    let alpha =
        share(binder, call, "alpha", "above 0 and below 1", |alpha| alpha > 0.0 && alpha < 1.0)?.unwrap_or(0.01);
    let min_impact =
        share(binder, call, "min_impact", "from 0 to 1", |least| (0.0..=1.0).contains(&least))?.unwrap_or(0.0);
    let directions = [("both", Direction::Both), ("up", Direction::High), ("down", Direction::Low)];
    let direction = call.optional("direction", |term| term.choice(&directions))?.unwrap_or(Direction::Both);
    let max_degree = whole_number(binder, call, "max_degree", 0..=MAX_DIMENSIONS)?.unwrap_or(3);
    let season = whole_number(binder, call, "season", 1..=MAX_STEPS as usize)?;
    let every = call.optional("every", |term| binder.literal(term))?;
    arguments.holidays = call.optional("holidays", |term| holidays(binder, term))?;

    let (scope, names) = (arguments.definitions.columns().schema, arguments.dimensions.schemas.attributes.clone());
    let values = arguments.definitions.attributes_of(&arguments.dimensions).within("dimensions")?;
    if let Some((name, _)) = names.iter().zip(&values).find(|(_, value)| arguments.time.as_ref() == Some(value)) {
        return plan_err!("dimensions: {name} is the time, so each of its regions would have one step; leave it out");
    }
    let time = field_of(&arguments.time.clone().unwrap_or_default(), &scope)?;
    let time = plain_type(time.data_type());
    TableSteps::check(time, every.as_ref())?;
    let times = Incidents::TIMES.map(|name| Field::new(name, time.clone(), true));
    let figures = INCIDENT_COLUMNS.map(|name| Field::new(name, DataType::Float64, true));
    let mut own =
        times.into_iter().chain([Field::new(Incidents::IS_OPEN, DataType::Boolean, true)]).chain(figures).collect_vec();
    if call.optional("details", |term| binder.boolean(term))? == Some(true) {
        own.push(Field::new(Incidents::IS_NEW_NORMAL, DataType::Boolean, true));
        own.push(Field::new(
            Incidents::SERIES,
            DataType::new_list(DataType::Struct(Incidents::point(time)), true),
            true,
        ));
    }
    let (change, rows, attributes) = arguments.plan_for_regions(&names, &own)?;
    let fields = bookkeeping_fields(true).into_iter().chain(attributes).chain(own.into_iter().map(Into::into));
    let (alpha, min_impact) = (alpha.to_bits(), min_impact.to_bits());
    let node = Incidents { change, max_degree, alpha, min_impact, direction, every: every.map(lit), season };
    Ok(Node::table(node, rows, Schema::new(fields.collect::<Fields>()))?.into_plan())
}

fn share(binder: &mut Binder, call: &Call, name: &str, range: &str, fits: fn(f64) -> bool) -> Result<Option<f64>> {
    call.optional(name, |term| {
        let value = binder.literal(term)?;
        match value.cast_to(&DataType::Float64) {
            Ok(ScalarValue::Float64(Some(share))) if value.data_type().is_numeric() && fits(share) => Ok(share),
            _ => plan_err!("expected a share {range}, such as 0.01, not {term}"),
        }
    })
}

/// A table with the dates in its first column.
fn holidays(binder: &mut Binder, term: &Term) -> Result<LogicalPlan> {
    if term.is_query() {
        let query = binder.query(term, Default::default())?;
        return match query.schema().fields().len() {
            1 | 2 => Ok(query),
            columns => plan_err!("expected a column of dates, and perhaps one of names, not {columns} columns"),
        };
    }
    let items = if let Form::List(items) = term.form()? { items } else { vec![term.clone()] };
    let mut dates = vec![vec![lit(ScalarValue::Date32(None))]];
    for item in &items {
        let values = match binder.literal(item)? {
            ScalarValue::List(list) => list.value(0),
            one => one.to_array()?,
        };
        dates.extend(dates_of(&values)?.iter().map(|date| -> Vec<Expr> { vec![lit(ScalarValue::Date32(date))] }));
    }
    LogicalPlanBuilder::values(dates)?.build().within("holidays")
}
