//! Applies each predicate as soon as what it reads exists, so that only survivors are transformed.
//!
//! ```text
//! SliceSelect: total > 9, slope > 0        SliceSelect: slope > 0
//!   SliceTransform: feature, trend    =>     SliceTransform: trend
//!                                              SliceSelect: total > 9
//!                                                SliceTransform: feature
//! ```
//!
//! The population and the calendar are fixed further down, so no transformation's result changes.
//! It does not hold for a call that would then read another's output in place of the table that
//! this replaces.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::ApplyOrder;
use itertools::Itertools;

use super::Rule;
use crate::logical::{Node, Operator, Predicate, SliceSelect, SliceTransform, TransformCall};

pub(super) const RULE: Rule = Rule { name: "mra_cheap_first", order: ApplyOrder::TopDown, prunes: true, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::SliceSelect(select), .. }) = Node::of(plan) else { return Ok(None) };
    let Some(below @ Node { guard: None, .. }) = Node::of(without_aliases(&node.input)) else { return Ok(None) };
    match &below.operator {
        Operator::SliceSelect(earlier) => {
            let merged = SliceSelect { predicates: [&earlier.predicates[..], &select.predicates].concat() };
            let merged = node.with(merged, Arc::clone(&below.input)).into_plan();
            Ok(Some(rewrite(&merged)?.unwrap_or(merged)))
        }
        Operator::SliceTransform(transform) => interleave(node, &select.predicates, below, &transform.calls),
        _ => Ok(None),
    }
}

/// Nodes bind their columns by name, so an alias between two of them means nothing.
pub(super) fn without_aliases(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => without_aliases(&alias.input),
        other => other,
    }
}

fn interleave(
    select: &Node,
    predicates: &[Predicate],
    transform: &Node,
    calls: &[TransformCall],
) -> Result<Option<LogicalPlan>> {
    let reads = |predicate: &Predicate, call: &TransformCall| predicate.features().contains(&call.output.name);
    let is_ready = |predicate: &Predicate, done: &[&TransformCall]| {
        calls.iter().all(|call| done.contains(&call) || !reads(predicate, call))
    };
    let needed_by = |chosen: &dyn Fn(&Predicate) -> bool| {
        calls.iter().filter(|call| predicates.iter().any(|p| chosen(p) && reads(p, call))).collect_vec()
    };
    let cheap = calls.iter().filter(|call| call.is_cheap).collect_vec();
    // No call, then the cheap calls that a predicate waits for, then all that one waits for.
    let stages = [Vec::new(), needed_by(&|predicate| is_ready(predicate, &cheap)), needed_by(&|_| true)];
    let pays = |first: &Vec<&TransformCall>| {
        let rest = || calls.iter().filter(|call| !first.contains(call));
        let is_shadowed = rest().any(|call| first.iter().any(|done| done.output.name == call.feature));
        let spares = if first.is_empty() { !calls.is_empty() } else { rest().any(|call| !call.is_cheap) };
        spares && !is_shadowed && predicates.iter().any(|predicate| is_ready(predicate, first))
    };
    let Some(first) = stages.into_iter().find(pays) else { return Ok(None) };
    let (early, late): (Vec<_>, Vec<_>) = predicates.iter().cloned().partition(|predicate| is_ready(predicate, &first));

    let mut plan = Arc::clone(&transform.input);
    if !first.is_empty() {
        let kept = plan
            .schema()
            .fields()
            .iter()
            .filter(|field| first.iter().all(|call| call.output.name != *field.name()))
            .cloned();
        let schema = Schema::new(kept.chain(first.iter().map(|call| call.output.field())).collect_vec());
        plan = Arc::new(
            Node::table(
                SliceTransform { calls: first.iter().copied().cloned().collect() },
                Arc::unwrap_or_clone(plan),
                schema,
            )?
            .into_plan(),
        );
    }
    let rest = SliceTransform { calls: calls.iter().filter(|call| !first.contains(call)).cloned().collect() };
    let filtered = SliceSelect { predicates: early }.over(plan)?;
    if late.is_empty() {
        let calls = rest
            .calls
            .into_iter()
            .filter(|call| select.schema.has_column_with_unqualified_name(&call.output.name))
            .collect();
        return Ok(Some(select.with(SliceTransform { calls }, filtered).into_plan()));
    }
    let plan = select.with(SliceSelect { predicates: late }, transform.with(rest, filtered).into_plan()).into_plan();
    Ok(Some(rewrite(&plan)?.unwrap_or(plan)))
}
