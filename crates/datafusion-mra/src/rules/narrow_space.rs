//! Computes only the relations of a space that `relation` or `represent` reads.
//!
//! ```text
//! Relation: [device]                             Relation: [device]
//!   CreateRelationSpace: cube(device, date)  =>    CreateRelationSpace: [[device]]
//! ```
//!
//! A `WHERE` may lie in between, since it keeps or drops each row by itself. A `LIMIT` may not,
//! and the result of one is no space.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::ApplyOrder;
use mra_cube::Family;

use super::Rule;
use super::chain::with_origin;
use crate::logical::{Node, Operator};
use crate::types::origin;

pub(super) const RULE: Rule = Rule { name: "mra_narrow_space", order: ApplyOrder::TopDown, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node) = Node::of(plan) else { return Ok(None) };
    let Some(space @ Node { operator: Operator::CreateRelationSpace(whole), .. }) = Node::of(origin(&node.input).plan)
    else {
        return Ok(None);
    };
    let family = match &node.operator {
        Operator::Relation(relation) => Family::single(&relation.schema),
        Operator::Represent(represent) => represent.relations_read()?,
        _ => return Ok(None),
    };
    let mut narrowed = whole.clone();
    narrowed.grouping_sets.family = whole.grouping_sets.family.intersection(&family)?;
    let narrowed = space.with(narrowed, Arc::clone(&space.input)).into_plan();
    Ok(Some(node.with_input(with_origin(Arc::unwrap_or_clone(Arc::clone(&node.input)), &narrowed)?).into_plan()))
}
