//! `root_causes(table, dimensions, metric, is_test, aggregations, max_causes, unit)`

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use mra_cube::Family;

use super::Function;
use super::change::{Arguments, DEFAULT_ROWS, Question, row_count};
use crate::logical::{Node, RootCauses};
use crate::sql::{Binder, Call};
use crate::types::{Schemas, bookkeeping_fields};

pub(super) const ROOT_CAUSES: Function = Function {
    name: "root_causes",
    summary: "Finds the few regions that together explain a change",
    parameters: &["table", "dimensions", "metric", "is_test", "aggregations", "max_causes", "unit"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let arguments = Arguments::new(binder, call, Question::Change)?;
    let max_causes = row_count(binder, call, "max_causes", 1)?.unwrap_or(DEFAULT_ROWS);
    let names = arguments.dimensions.schemas.attributes.clone();
    let rank = Field::new(RootCauses::RANK, DataType::Int64, false);
    let figures = RootCauses::VALUES.map(|name| Field::new(name, DataType::Float64, true));
    let (change, rows, attributes) =
        arguments.plan_for_regions(&names, &[std::slice::from_ref(&rank), &figures].concat())?;
    let fields =
        std::iter::once(rank.into()).chain(bookkeeping_fields(true)).chain(attributes).chain(figures.map(Into::into));
    let schema = Schema::new(fields.collect::<datafusion::arrow::datatypes::Fields>());
    let max_degree = mra_explain::Change::most_attributes(names.len());
    let family =
        Family::subsets(&(0..names.len()).collect_vec()).up_to_degree(max_degree)?.difference(&Family::unit())?;
    let regions = Schemas { attributes: names, family };
    Ok(Node::table(RootCauses { change, regions, max_causes }, rows, schema)?.into_plan())
}
