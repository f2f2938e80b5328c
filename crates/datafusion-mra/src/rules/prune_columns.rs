//! Drops the labels, attributes, measures and transformations that nothing reads.
//!
//! ```text
//! Projection: n                          Projection: n
//!   Flatten: _schema, device, n, cost  =>  Flatten: n
//!     Crawl: … {n, cost}                     Crawl: {n}
//! ```
//!
//! DataFusion's own rule prunes only an extension node's input; this one narrows the node. It never
//! changes which rows there are: a feature table that gives rows stays, if need be with no columns.

use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Aggregate, LogicalPlan, Projection};
use datafusion::optimizer::ApplyOrder;

use super::Rule;
use crate::logical::{Needs, Node, Operator, opaque_operator};
use crate::types::population_column;

pub(super) const RULE: Rule = Rule { name: "mra_prune_columns", order: ApplyOrder::TopDown, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    if let Some(node) = Node::of(plan) {
        let needs = node.operator.operation().reads(node.schema.as_arrow());
        return Ok(narrowed(&node.input, &needs)?.map(|input| node.with_input(input).into_plan()));
    }
    let (LogicalPlan::Projection(Projection { input, .. }) | LogicalPlan::Aggregate(Aggregate { input, .. })) = plan
    else {
        return Ok(None);
    };
    if Node::of(input).is_none() {
        return Ok(None);
    }
    let (exprs, mut needs) = (plan.expressions(), Needs::default());
    // A correlated subquery reads columns that the expression does not list.
    if exprs.iter().any(crate::expr::has_subquery) {
        return Ok(None);
    }
    exprs.iter().for_each(|expr| needs.add_columns_of(expr));
    narrowed(input, &needs)?.map(|input| plan.with_new_exprs(exprs, vec![input])).transpose()
}

fn narrowed(plan: &LogicalPlan, needs: &Needs) -> Result<Option<LogicalPlan>> {
    let Some(node) = Node::of(plan) else { return Ok(None) };
    let schema = needs.narrow(node.schema.as_arrow());
    if schema == *node.schema.as_arrow() {
        return Ok(None);
    }
    let mut node = node.clone();
    match &mut node.operator {
        Operator::SliceTransform(transform) => {
            transform.calls.retain(|call| schema.index_of(&call.output.name).is_ok())
        }
        Operator::SliceInternal(internal) => {
            internal.queries.retain(|(feature, _)| schema.index_of(&feature.name).is_ok())
        }
        Operator::Population(population) => {
            population.features.retain(|name| schema.index_of(&population_column(name)).is_ok());
            population.times.retain(|times| schema.index_of(&population_column(&times.name)).is_ok());
        }
        Operator::Crawl(crawl) => {
            let whole = crawl.clone();
            crawl.features.retain_mut(|feature| {
                let bounds = whole.bounding_features().any(|bounding| bounding.name == feature.name);
                if !bounds {
                    feature.measures = feature.measures_read(&schema).cloned().collect();
                }
                bounds || feature.is_read(&schema)
            });
        }
        Operator::SliceProject(_) | Operator::SliceSelect(_) | opaque_operator!() => {}
    }
    let table_of =
        |name: &str| node.schema.qualified_field_with_unqualified_name(name).ok().and_then(|(table, _)| table.cloned());
    let schema = DFSchema::from_field_specific_qualified_schema(
        schema.fields().iter().map(|field| table_of(field.name())).collect(),
        &Arc::new(schema),
    )?;
    Ok(Some(Node { value: None, schema: Arc::new(schema), ..node }.into_plan()))
}
