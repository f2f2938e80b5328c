//! `explain_change` and `explain_metric`, which give segments that do not overlap.

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;
use mra_cube::plain_type;
use mra_explain::{DETAIL_COLUMNS, Direction, LEVEL_COLUMNS};
use mra_stats::mix_rate::Figures;

use super::Function;
use super::change::{Arguments, DEFAULT_ROWS, Question, row_count};
use crate::error::Within;
use crate::logical::{ExplainChange, Node};
use crate::sql::{Binder, Call};

pub(super) const EXPLAIN_CHANGE: Function = Function {
    name: "explain_change",
    summary: "Splits a change into a few segments that do not overlap, and add up exactly",
    parameters: &[
        "table",
        "dimensions",
        "metric",
        "is_test",
        "aggregations",
        "max_segments",
        "min_segments",
        "unit",
        "factors",
        "details",
    ],
    build: explain_change,
};

pub(super) const EXPLAIN_METRIC: Function = Function {
    name: "explain_metric",
    summary: "Finds a few segments that do not overlap, where an average or a ratio is high or low",
    parameters: &["table", "dimensions", "metric", "aggregations", "max_segments", "direction", "unit"],
    build: explain_metric,
};

fn explain_change(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let arguments = Arguments::new(binder, call, Question::Change)?;
    let min_segments = row_count(binder, call, "min_segments", 0)?.unwrap_or(0);
    let max_segments = row_count(binder, call, "max_segments", 1)?.unwrap_or(DEFAULT_ROWS.max(min_segments));
    if min_segments > max_segments {
        return plan_err!("min_segments is {min_segments}, which is more than max_segments");
    }
    let has_details = call.optional("details", |term| binder.boolean(term))?;
    let of_factors = arguments.factors.iter().map(|(name, _)| format!("{name}_effect"));
    let mut figures = Figures::COLUMNS.map(String::from).into_iter().chain(of_factors).collect_vec();
    if let Some(name) = figures.iter().duplicates().next() {
        return plan_err!("factors: the result has a column named {name} already; give that factor another name");
    }
    figures.extend(DETAIL_COLUMNS.map(String::from).into_iter().filter(|_| has_details == Some(true)));
    plan(arguments, [min_segments, max_segments], None, figures)
}

fn explain_metric(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let arguments = Arguments::new(binder, call, Question::Level)?;
    let max_segments = row_count(binder, call, "max_segments", 1)?.unwrap_or(DEFAULT_ROWS);
    let direction = call.optional("direction", |term| {
        match binder.literal(term).ok().and_then(|text| Some(text.try_as_str()??.to_lowercase())).as_deref() {
            Some("high") => Ok(Direction::High),
            Some("low") => Ok(Direction::Low),
            Some("both") => Ok(Direction::Both),
            _ => plan_err!("expected 'high', 'low' or 'both', not {term}"),
        }
    })?;
    plan(arguments, [0, max_segments], direction.or(Some(Direction::High)), LEVEL_COLUMNS.map(String::from).into())
}

fn plan(
    arguments: Arguments,
    [min_segments, max_segments]: [usize; 2],
    direction: Option<Direction>,
    figures: Vec<String>,
) -> Result<LogicalPlan> {
    let (spelt, table) = (&arguments.dimensions, arguments.definitions.columns().schema);
    let dimension = |(position, name): (usize, &String)| {
        let (table, field) = table.qualified_field_with_unqualified_name(name)?;
        match plain_type(field.data_type()) {
            other if other.is_nested() || matches!(other, DataType::Interval(_)) => {
                plan_err!("{name} is {other}, which a segment cannot speak of; leave it out, or cast it in a subquery")
            }
            _ => Ok((format!("__dimension_{position}"), Expr::Column((table, field).into()))),
        }
    };
    let dimensions = spelt.sources.iter().enumerate().map(dimension).collect::<Result<_>>().within("dimensions")?;
    let attributes = arguments.definitions.attributes_of(spelt).within("dimensions")?;
    let labels = spelt
        .bins
        .iter()
        .map(|(position, _)| (ExplainChange::labels(*position), attributes[*position].clone()))
        .collect_vec();
    let columns = spelt.sources.clone();
    let (change, rows) = arguments.plan(dimensions, labels)?;

    let metric = [(ExplainChange::METRIC.to_owned(), change.metric.clone())];
    let first = [
        Field::new(ExplainChange::RANK, DataType::Int64, false),
        Field::new(ExplainChange::SEGMENT, DataType::Utf8, false).with_metadata(metric.into()),
        Field::new(ExplainChange::CONDITION, DataType::Utf8, false),
    ];
    let figure = |name: &String| {
        let counts_rows = name == "row_count" || name.ends_with("_rows");
        Field::new(name, if counts_rows { DataType::Int64 } else { DataType::Float64 }, true)
    };
    let schema = Schema::new(first.into_iter().chain(figures.iter().map(figure)).collect_vec());
    let node = ExplainChange { change, columns, min_segments, max_segments, direction, figures };
    Ok(Node::table(node, rows, schema)?.into_plan())
}
