//! Makes a plan for one machine into one that is right however many tasks each stage has.
//!
//! ```text
//! AggregateExec: Single           AggregateExec: Single
//!   SliceTransformExec              CoalescePartitionsExec
//!     CrawlExec              =>       SliceTransformExec
//!       DataSourceExec                  CrawlExec, over its other three phases
//!                                         DataSourceExec
//! ```
//!
//! DataFusion takes an input of one partition to be all the rows, and so puts no merge below an
//! aggregate, a sort or a limit. As several tasks, that input is one partition *of each*. So a
//! merge goes in below every operator that is not known to work row by row.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::expressions::{CastExpr, TryCastExpr};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};
use datafusion_mra::cluster::{self, Role};

use crate::scans::most_tasks;

type Plan = Arc<dyn ExecutionPlan>;

/// The result has one partition, in one task.
pub(crate) fn for_workers(plan: &Plan, workers: usize, session: &dyn Session) -> Result<Plan> {
    shaped(plan, workers, session).map(gathered)
}

fn shaped(plan: &Plan, workers: usize, session: &dyn Session) -> Result<Plan> {
    let (role, parts) = (cluster::role(plan.as_ref()), most_tasks(plan, session.config()).min(workers));
    let children = plan.children().into_iter().map(|child| shaped(child, workers, session));
    let children = children.collect::<Result<Vec<_>>>()?;
    let over = |children| replace_children_if_necessary(Arc::clone(plan), children);
    let is_lone = |child: &Plan| child.output_partitioning().partition_count() == 1 && !is_one_task(child);
    match (role, plan.downcast_ref::<SortExec>()) {
        (Some(Role::Crawl), _) if parts > 1 => cluster::split(over(children)?.as_ref(), parts, session),
        (Some(Role::Crawl | Role::Gather), _) => over(children.into_iter().map(gathered).collect()),
        (Some(Role::Population), _) if parts > 1 => by_region(over(children.into_iter().map(gathered).collect())?),
        (_, Some(sort)) if children.iter().all(is_lone) => {
            Ok(Arc::new(SortPreservingMergeExec::new(sort.expr().clone(), over(children)?).with_fetch(sort.fetch())))
        }
        _ if is_shuffle(plan) => sorted_again(plan, over(children)?),
        _ if plan.is::<UnionExec>() => over(children.iter().map(with_nullable_casts).collect::<Result<_>>()?),
        _ if is_row_wise(plan) || is_merge(plan) => over(children),
        _ => over(children.into_iter().map(|child| if is_lone(&child) { gathered(child) } else { child }).collect()),
    }
}

/// `shuffle`, with a sort above it if the `original` gives its rows in an order. The network mixes the rows of several tasks.
fn sorted_again(original: &Plan, shuffle: Plan) -> Result<Plan> {
    let Some(order) = original.output_ordering() else { return Ok(shuffle) };
    // A sort does nothing if its input claims the order, as a repartition of one partition does.
    let mut input = Arc::clone(shuffle.children()[0]);
    if input.output_partitioning().partition_count() == 1 {
        input = Arc::new(RepartitionExec::try_new(input, Partitioning::RoundRobinBatch(2))?);
    }
    let unordered = Arc::new(RepartitionExec::try_new(input, shuffle.output_partitioning().clone())?);
    Ok(Arc::new(SortExec::new(order.clone(), unordered).with_preserve_partitioning(true)))
}

/// A union makes a branch's column nullable by a cast to its own type, and datafusion-proto drops that cast's nullability. A `TRY_CAST`
/// is always nullable, and so arrives unchanged.
fn with_nullable_casts(branch: &Plan) -> Result<Plan> {
    let Some(projection) = branch.downcast_ref::<ProjectionExec>() else { return Ok(Arc::clone(branch)) };
    let (input, mut columns) = (projection.input().schema(), projection.expr().to_vec());
    for (column, field) in columns.iter_mut().zip(branch.schema().fields()).filter(|(_, field)| field.is_nullable()) {
        if let Some(cast) = column.expr.downcast_ref::<CastExpr>()
            && cast.expr().data_type(&input)? == *field.data_type()
        {
            column.expr = Arc::new(TryCastExpr::new(Arc::clone(cast.expr()), field.data_type().clone()));
        }
    }
    let recast: Plan = Arc::new(ProjectionExec::try_new(columns, Arc::clone(projection.input()))?);
    Ok(if recast.schema() == branch.schema() { recast } else { Arc::clone(branch) })
}

fn is_row_wise(plan: &Plan) -> bool {
    let is_partial = |aggregate: &AggregateExec| *aggregate.mode() == AggregateMode::Partial;
    matches!(cluster::role(plan.as_ref()), Some(Role::RowWise | Role::Transform))
        || plan.is::<ProjectionExec>()
        || plan.is::<RepartitionExec>()
        || plan.is::<CooperativeExec>()
        || (plan.is::<FilterExec>() && plan.fetch().is_none())
        || plan.downcast_ref().is_some_and(is_partial)
}

pub(crate) fn is_merge(plan: &Plan) -> bool {
    plan.is::<CoalescePartitionsExec>() || plan.is::<SortPreservingMergeExec>()
}

/// Whether a new stage starts above it, which can have any number of tasks.
pub(crate) fn is_shuffle(plan: &Plan) -> bool {
    plan.downcast_ref::<RepartitionExec>().is_some_and(|exec| matches!(exec.partitioning(), Partitioning::Hash(..)))
}

/// Whether it is in the same stage as a merge, which has one task. A union's or a join's inputs need not be.
fn is_one_task(plan: &Plan) -> bool {
    is_merge(plan) || (!is_shuffle(plan) && matches!(plan.children()[..], [only] if is_one_task(only)))
}

fn gathered(plan: Plan) -> Plan {
    // datafusion-distributed 4 takes a repartition off the top of a stage, and still asks the workers for its partitions.
    if plan.is::<RepartitionExec>() && !is_shuffle(&plan) {
        return gathered(Arc::clone(plan.children()[0]));
    }
    let is_single = plan.output_partitioning().partition_count() == 1;
    match plan.output_ordering().cloned() {
        _ if is_single && is_one_task(&plan) => plan,
        Some(order) if is_single => Arc::new(SortPreservingMergeExec::new(order, plan)),
        _ => Arc::new(CoalescePartitionsExec::new(plan)),
    }
}

/// Spreads slices out again, by what they have of their regions' attributes and labels.
fn by_region(slices: Plan) -> Result<Plan> {
    let schema = slices.schema();
    let flat = schema.fields().iter().enumerate().filter(|(_, field)| !field.data_type().is_nested());
    let columns: Vec<_> = flat.map(|(position, field)| Arc::new(Column::new(field.name(), position)) as _).collect();
    if columns.is_empty() {
        return Ok(slices);
    }
    Ok(Arc::new(RepartitionExec::try_new(slices, Partitioning::Hash(columns, 1))?))
}
