//! Ties a task's work to its query.
//!
//! A repartition reads its input in the background for as long as the plan exists, which on a
//! worker can be long after a query is cancelled. And a panic at the top of a stage would end its
//! stream as if it were complete.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties};
use datafusion_distributed::BroadcastExec;
use futures::channel::oneshot;
use futures::future::{Either, Shared, select};
use futures::{StreamExt, stream};

type Plan = Arc<dyn ExecutionPlan>;

/// Ready once the coordinator has finished with a task, or has gone.
pub(crate) type Ended = Shared<oneshot::Receiver<()>>;

/// `plan`, watched at its top and wherever it works in the background.
pub(crate) fn supervised(plan: Plan, ended: &Ended) -> Result<Plan> {
    let watched = |inner: &Plan| Arc::new(Supervised { inner: Arc::clone(inner), ended: ended.clone() }) as Plan;
    let spawns = |plan: &Plan| plan.is::<RepartitionExec>() || plan.is::<BroadcastExec>();
    let watch_inputs = |plan: Plan| {
        if !spawns(&plan) {
            return Ok(Transformed::no(plan));
        }
        let inputs = plan.children().into_iter().map(watched).collect();
        replace_children_if_necessary(plan, inputs).map(Transformed::yes)
    };
    let plan = plan.transform_up(watch_inputs)?.data;
    Ok(if spawns(&plan) { plan } else { watched(&plan) })
}

/// A wrapper that takes its operator's place and is no node of its own, since metrics are matched up by position.
#[derive(Debug)]
struct Supervised {
    inner: Plan,
    ended: Ended,
}

impl DisplayAs for Supervised {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.inner.fmt_as(format, f)
    }
}

impl ExecutionPlan for Supervised {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.inner.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.inner.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.inner.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.inner.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let inner = replace_children_if_necessary(Arc::clone(&self.inner), children)?;
        Ok(Arc::new(Self { inner, ended: self.ended.clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = AssertUnwindSafe(self.inner.execute(partition, context)?).catch_unwind();
        let next = stream::try_unfold((batches, self.ended.clone()), |(mut batches, ended)| async move {
            match select(ended, batches.next()).await {
                Either::Left(_) => exec_err!("the query has ended"),
                Either::Right((None, _)) => Ok(None),
                Either::Right((Some(Err(_)), _)) => {
                    exec_err!("a task stopped with a panic; the worker's log has the message")
                }
                Either::Right((Some(Ok(batch)), ended)) => Ok(Some((batch?, (batches, ended)))),
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), next)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.inner.metrics()
    }
}
