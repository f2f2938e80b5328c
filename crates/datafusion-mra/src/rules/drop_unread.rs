//! Takes the feature tables that nothing reads out of a `flatten`, so that they are not computed.
//!
//! ```text
//! Flatten: [n, contribution], of which n is read         Flatten: [n]
//!   SliceTransform: feature, contribution           =>     SliceTransform: feature
//! ```
//!
//! It holds for a table that has one row in every slice. A series gives rows even if no column of it is read.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::ApplyOrder;

use super::Rule;
use super::chain::has_one_row;
use crate::logical::{Node, Operator, Rename};
use crate::types::Feature;

pub(super) const RULE: Rule = Rule { name: "mra_drop_unread", order: ApplyOrder::TopDown, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::Flatten(flatten), .. }) = Node::of(plan) else { return Ok(None) };
    let is_single = |feature: &Feature| !feature.has_dimensions() && has_one_row(&node.input, &feature.name);
    let is_spare = |(feature, renames): &(Feature, Vec<Rename>)| {
        is_single(feature) && !renames.iter().any(|rename| node.schema.has_column_with_unqualified_name(&rename.to))
    };
    let mut lean = flatten.clone();
    for join in &mut lean.joins {
        let kept: Vec<_> = join.tables.iter().filter(|table| !is_spare(table)).cloned().collect();
        // Beside a table that may be empty, a single row is what makes the slice appear.
        if kept.is_empty() || kept.iter().any(|(feature, _)| is_single(feature)) {
            join.tables = kept;
        }
    }
    Ok((lean != *flatten).then(|| node.with(lean, Arc::clone(&node.input)).into_plan()))
}
