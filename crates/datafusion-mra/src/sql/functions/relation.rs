//! `relation(space, dimensions)`

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::Function;
use crate::logical::{Node, Relation, Rename};
use crate::sql::{Binder, Call, Term};
use crate::value::{Space, names};

pub(super) const RELATION: Function = Function { name: "relation", parameters: &["space", "dimensions"], build };

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, space) = call.required("space", |term| binder.space(term))?;
    let relation = call.required("dimensions", |term| choose(term, &space))?;
    let attributes =
        relation.columns.iter().filter_map(|column| Some(space.attribute(&column.from)?.renamed(&column.to).field));
    let schema = Schema::new(attributes.collect_vec());
    Ok(Node::table(relation, input, schema)?.into_plan())
}

fn choose(term: &Term, space: &Space) -> Result<Relation> {
    let rename =
        |word: crate::names::Word| Ok(Rename::new(word.resolve("dimension", names(&space.dimensions))?, word.text));
    let dimensions: Vec<Rename> = term.names()?.into_iter().map(rename).collect::<Result<_>>()?;
    let dimensions = dimensions.into_iter().unique_by(|column| column.from.clone()).collect_vec();
    let schema =
        names(&space.dimensions).positions(|name| dimensions.iter().any(|column| column.from == name)).collect_vec();
    let Some(relations) = space.relations.iter().find(|relations| relations.family.contains(&schema)) else {
        return plan_err!("no relation has just the dimensions {term}; the space has {}", space.listing());
    };
    let columns = dimensions.into_iter().chain(relations.values.iter().map(|name| Rename::new(name, name))).collect();
    Ok(Relation { relations: space.schemas_with(&[])?, schema, columns })
}
