//! `root_causes(table, dimensions, metric, is_test, aggregations, max_causes, unit)`

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use mra_cube::{Family, plain_type};

use super::Function;
use super::change::{Arguments, DEFAULT_ROWS, row_count};
use crate::error::Within;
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
    let arguments = Arguments::new(binder, call, true)?;
    let max_causes = row_count(binder, call, "max_causes", 1)?.unwrap_or(DEFAULT_ROWS);
    let names = arguments.dimensions.schemas.attributes.clone();
    if let Some(name) =
        names.iter().find(|name| *name == RootCauses::RANK || RootCauses::VALUES.contains(&name.as_str()))
    {
        return plan_err!("dimensions: the result has a column named {name} already; rename it in a subquery");
    }

    let values = arguments.definitions.attributes_of(&arguments.dimensions).within("dimensions")?;
    let (change, rows) = arguments.plan(names.iter().cloned().zip(values).collect(), Vec::new())?;
    let attribute = |name: &String| {
        let field = rows.schema().field_with_unqualified_name(name)?;
        Result::<_>::Ok(Field::new(name, plain_type(field.data_type()).clone(), true).into())
    };
    let fields = std::iter::once(Field::new(RootCauses::RANK, DataType::Int64, false).into())
        .chain(bookkeeping_fields(true))
        .chain(names.iter().map(attribute).collect::<Result<Vec<_>>>()?)
        .chain(RootCauses::VALUES.map(|name| Field::new(name, DataType::Float64, true).into()));
    let schema = Schema::new(fields.collect::<datafusion::arrow::datatypes::Fields>());
    let max_degree = mra_explain::Change::most_attributes(names.len());
    let family =
        Family::subsets(&(0..names.len()).collect_vec()).up_to_degree(max_degree)?.difference(&Family::unit())?;
    let regions = Schemas { attributes: names, family };
    Ok(Node::table(RootCauses { change, regions, max_causes }, rows, schema)?.into_plan())
}
