//! `explain_change(table, dimensions, metric, is_test, aggregations, max_segments)`

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;
use mra_cube::plain_type;
use mra_stats::mix_rate::Figures;

use super::Function;
use super::change::{Arguments, most_rows};
use crate::error::Within;
use crate::logical::{ExplainChange, Node};
use crate::sql::{Binder, Call};

pub(super) const EXPLAIN_CHANGE: Function = Function {
    name: "explain_change",
    summary: "Splits a change into a few segments that do not overlap, and add up exactly",
    parameters: &["table", "dimensions", "metric", "is_test", "aggregations", "max_segments"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (arguments, max_segments) = (Arguments::new(binder, call)?, most_rows(binder, call, "max_segments")?);
    let (spelt, table) = (&arguments.dimensions, arguments.definitions.columns().schema);
    let dimension = |(position, name): (usize, &String)| {
        let (table, field) = table.qualified_field_with_unqualified_name(name)?;
        match plain_type(field.data_type()) {
            other if other.is_nested() || matches!(other, DataType::Interval(_) | DataType::Duration(_)) => {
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
    let fields = first.into_iter().chain(Figures::COLUMNS.map(|name| Field::new(name, DataType::Float64, true)));
    Ok(Node::table(ExplainChange { change, columns, max_segments }, rows, Schema::new(fields.collect_vec()))?
        .into_plan())
}
