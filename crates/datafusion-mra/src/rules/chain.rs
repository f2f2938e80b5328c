//! Walks down a chain of operators that treat each slice by itself, to the crawl at its foot.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::LogicalPlan;
use mra_cube::Family;

use crate::logical::{Crawl, Node, Operator, opaque_operator};
use crate::transformations::Rows;

/// The next MRA node at or below `plan`, past what only drops rows or columns.
pub(super) fn node_below(plan: &LogicalPlan) -> Option<&Node> {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => node_below(&alias.input),
        LogicalPlan::Filter(filter) => node_below(&filter.input),
        LogicalPlan::Projection(projection) if projection.expr.iter().all(|expr| expr.try_as_col().is_some()) => {
            node_below(&projection.input)
        }
        other => Node::of(other),
    }
}

/// `plan` with its first MRA node replaced.
pub(super) fn with_origin(plan: LogicalPlan, new: &LogicalPlan) -> Result<LogicalPlan> {
    match Node::of(&plan) {
        Some(_) => Ok(new.clone()),
        None => Ok(plan.map_children(|input| with_origin(input, new).map(Transformed::yes))?.data),
    }
}

/// What lies between the top of a chain and its crawl.
#[derive(Clone, Copy, Default)]
pub(super) struct Passed {
    /// An operator that reads the empty region.
    pub population: bool,
    /// An operator that renames or reorders region attributes.
    pub relabelling: bool,
}

/// `plan` with its crawl changed, if it has one and that is a change.
pub(super) fn with_crawl(
    plan: &LogicalPlan,
    change: &dyn Fn(&Crawl, Passed) -> Result<Crawl>,
) -> Result<Option<LogicalPlan>> {
    below(plan, change, Passed::default())
}

fn below(
    plan: &LogicalPlan,
    change: &dyn Fn(&Crawl, Passed) -> Result<Crawl>,
    passed: Passed,
) -> Result<Option<LogicalPlan>> {
    let Some(node) = node_below(plan) else { return Ok(None) };
    let passed = match &node.operator {
        Operator::Crawl(crawl) => {
            let mut changed = change(crawl, passed)?;
            if passed.population && crawl.regions.has_empty() {
                changed.regions.family = changed.regions.family.union(&Family::unit())?;
            }
            let changed = (changed != *crawl).then(|| node.with(changed, Arc::clone(&node.input)).into_plan());
            return changed.map(|changed| with_origin(plan.clone(), &changed)).transpose();
        }
        // The times of all the slices would change if some were pruned.
        Operator::Population(population) if population.times.is_empty() => Passed { population: true, ..passed },
        Operator::SliceProject(project) => Passed { relabelling: passed.relabelling || project.relabels(), ..passed },
        Operator::SliceInternal(_) | Operator::SliceSelect(_) | Operator::SliceTransform(_) => passed,
        Operator::Population(_) | opaque_operator!() => return Ok(None),
    };
    below(&node.input, change, passed)?
        .map(|input| with_origin(plan.clone(), &node.with_input(input).into_plan()))
        .transpose()
}

/// Whether every slice that `plan` gives has exactly one row in `feature`.
pub(super) fn has_one_row(plan: &LogicalPlan, feature: &str) -> bool {
    let Some(node) = node_below(plan) else { return false };
    match &node.operator {
        Operator::Crawl(crawl) => crawl.feature(feature).is_some_and(|feature| feature.keys.is_empty()),
        Operator::SliceTransform(transform) => match transform.call_making(feature) {
            Some(call) => {
                call.rows == Rows::One || (call.rows == Rows::AsInput && has_one_row(&node.input, &call.feature))
            }
            None => has_one_row(&node.input, feature),
        },
        Operator::SliceProject(project) => has_one_row(&node.input, project.source_of(feature)),
        Operator::Population(_) | Operator::SliceSelect(_) => has_one_row(&node.input, feature),
        Operator::SliceInternal(_) | opaque_operator!() => false,
    }
}
