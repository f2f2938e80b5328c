//! `relation(space, dimensions)`

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::Function;
use crate::logical::{Node, Relation, Rename};
use crate::names::Word;
use crate::sql::{Binder, Call};
use crate::types::{Space, names};

pub(super) const RELATION: Function = Function {
    name: "relation",
    summary: "Takes one relation out of a space",
    parameters: &["space", "dimensions"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, space) = call.required("space", |term| binder.space(term))?;
    call.required("dimensions", |term| {
        let rename = |word: Word| Ok(Rename::new(word.resolve("dimension", names(&space.dimensions))?, word.text));
        with_dimensions(input, &space, term.names()?.into_iter().map(rename).collect::<Result<_>>()?)
    })
}

/// The relation whose dimensions are at these positions.
pub(super) fn at(input: LogicalPlan, space: &Space, schema: &[usize]) -> Result<LogicalPlan> {
    let names = schema.iter().map(|&dimension| space.dimensions[dimension].name());
    with_dimensions(input, space, names.map(|name| Rename::new(name, name)).collect())
}

fn with_dimensions(input: LogicalPlan, space: &Space, dimensions: Vec<Rename>) -> Result<LogicalPlan> {
    let dimensions = dimensions.into_iter().unique_by(|column| column.from.clone()).collect_vec();
    let schema =
        names(&space.dimensions).positions(|name| dimensions.iter().any(|column| column.from == name)).collect_vec();
    let all = space.schemas_with(&[])?;
    let Some(relations) = space.relations.iter().find(|relations| relations.family.contains(&schema)) else {
        return plan_err!(
            "no relation has just the dimensions {}; the space has {}",
            all.spelling(&schema),
            space.listing()
        );
    };
    let columns =
        dimensions.into_iter().chain(relations.values.iter().map(|name| Rename::new(name, name))).collect_vec();
    let fields = columns
        .iter()
        .filter_map(|column| Some(space.attribute(&column.from)?.renamed(&column.to).field))
        .collect_vec();
    Ok(Node::table(Relation { relations: all, schema, columns }, input, Schema::new(fields))?.into_plan())
}
