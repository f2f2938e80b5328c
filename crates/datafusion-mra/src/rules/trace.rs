//! Follows a column of a feature table down to the crawl that it comes from.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams};
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::expressions::{Builtin, builtin, is_additive, restricted, substitute};
use crate::logical::{Crawl, Node, Operator, Reach, TransformCall};
use crate::names::column;
use crate::transformations::{BoundKind, Total};

/// The next MRA node at or below `plan`, past what only drops or relabels rows.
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

/// `plan` with its crawl changed, if every operator down to one treats each slice by itself.
pub(super) fn with_crawl(plan: &LogicalPlan, change: &dyn Fn(&Crawl) -> Result<Crawl>) -> Result<Option<LogicalPlan>> {
    let Some(node) = node_below(plan) else { return Ok(None) };
    let changed = match &node.operator {
        Operator::Crawl(crawl) => Some(change(crawl)?)
            .filter(|changed| changed != crawl)
            .map(|changed| node.with(changed, Arc::clone(&node.input))),
        // The times of all the slices would change if some were pruned.
        Operator::Population(population) if !population.times.is_empty() => None,
        Operator::Population(_)
        | Operator::SliceProject(_)
        | Operator::SliceSelect(_)
        | Operator::SliceTransform(_) => with_crawl(&node.input, change)?.map(|input| node.with_input(input)),
        _ => None,
    };
    changed.map(|changed| super::narrow_space::with_origin(plan.clone(), &changed.into_plan())).transpose()
}

/// A [`Reach`], and which of its ends can rule a region out.
pub(super) struct Traced {
    pub reach: Reach,
    pub has_ceiling: bool,
    pub has_floor: bool,
}

/// The reach of a column of `feature`, added up over the table's rows, where `plan` gives the slices.
pub(super) fn trace(plan: &LogicalPlan, feature: &str, name: &str) -> Option<Traced> {
    Tracer { side: None, keeps_name: false }.trace(plan, feature, name)
}

#[derive(Clone, Copy)]
struct Tracer<'a> {
    /// Only the rows where this condition on the table's dimensions holds.
    side: Option<&'a Expr>,
    /// Whether the crawl must know the table by this name, to give its population to a bound.
    keeps_name: bool,
}

impl Tracer<'_> {
    fn trace(self, plan: &LogicalPlan, feature: &str, name: &str) -> Option<Traced> {
        let node = node_below(plan)?;
        match &node.operator {
            Operator::Crawl(crawl) => self.measure(crawl, feature, name),
            Operator::SliceTransform(transform) => match transform.call_making(feature) {
                Some(call) if self.side.is_none() && !self.keeps_name => output(&node.input, call, name),
                Some(_) => None,
                None => self.trace(&node.input, feature, name),
            },
            Operator::SliceProject(project) => {
                let source = project.source_of(feature);
                let is_renamed = project.columns.iter().any(|(own, _)| own == feature);
                self.trace(&node.input, source, name).filter(|_| !is_renamed && (source == feature || !self.keeps_name))
            }
            Operator::Population(_) | Operator::SliceSelect(_) => self.trace(&node.input, feature, name),
            _ => None,
        }
    }

    fn measure(self, crawl: &Crawl, feature: &str, name: &str) -> Option<Traced> {
        let feature = crawl.feature(feature)?;
        let (_, measure) = feature.measures.iter().find(|(own, _)| own == name)?;
        if !feature.keys.is_empty() && !is_additive(measure) {
            return None;
        }
        let mut measure = match measure {
            Expr::Cast(cast) if is_additive(measure) => cast.expr.as_ref().clone(),
            other => other.clone(),
        };
        if let Some(side) = self.side {
            let key = |name: &str| feature.keys.iter().find(|key| key.to == name).map(|key| column(&key.from));
            side.column_refs().iter().all(|column| key(&column.name).is_some()).then_some(())?;
            measure = restricted(measure, &substitute(side.clone(), key).ok()?).ok()?;
        }
        let (kind, _, params) = builtin(&measure)?;
        let (has_ceiling, has_floor) = match kind {
            Builtin::Count | Builtin::CountDistinct | Builtin::Max => (true, false),
            Builtin::Sum => (true, true),
            Builtin::Min => (false, true),
            Builtin::Avg => return None,
        };
        if kind == Builtin::CountDistinct {
            // There are no more distinct values than values.
            let params = AggregateFunctionParams { distinct: false, ..params.clone() };
            measure = Expr::AggregateFunction(AggregateFunction { func: count_udaf(), params });
        }
        Some(Traced { reach: Reach::Aggregate(measure), has_ceiling, has_floor })
    }
}

/// The reach that a transformation declares for one of its columns. `input` gives the slices it reads.
fn output(input: &LogicalPlan, call: &TransformCall, name: &str) -> Option<Traced> {
    let position = call.output.columns.iter().position(|column| column.name() == name)?;
    let total = |total: &Total, keeps_name: bool| {
        let condition = |(condition, side): &(crate::transformations::Input, bool)| {
            let condition = call.inputs[condition.position].clone();
            if *side { condition } else { !condition }
        };
        let side = total.side.as_ref().map(condition);
        let name = &call.inputs[total.input.position].try_as_col()?.name;
        Tracer { side: side.as_ref(), keeps_name }.trace(input, &call.feature, name)
    };
    match call.transformation.bind(&call.arguments).ok()?.bound(position)?.0 {
        BoundKind::SameAs(only) => total(&only, false),
        BoundKind::Derived { totals, is_signed, .. } => {
            // A kernel sums NULL as 0, which lies in the range of a sum or a count but maybe not of an extreme.
            let summed = |one: &Total| {
                total(one, call.needs_population)
                    .filter(|traced| !one.is_summed || traced.reach.aggregates().into_iter().all(is_additive))
            };
            let inputs = totals.iter().map(|one| Some(summed(one)?.reach)).collect::<Option<_>>()?;
            let reach = Reach::Output { call: Box::new(call.clone()), column: position, inputs };
            Some(Traced { reach, has_ceiling: true, has_floor: is_signed })
        }
    }
}
