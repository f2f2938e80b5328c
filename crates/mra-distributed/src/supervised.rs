//! Ties a task's work to its query.
//!
//! A repartition reads its input in the background for as long as the plan exists, which on a
//! worker can be long after a query is cancelled. And a panic at the top of a stage would end its
//! stream as if it were complete.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, exec_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_distributed::BroadcastExec;
use futures::future::{Either, select};
use futures::{StreamExt, stream};

use crate::monitor::Task;
use crate::wrapper::{Execute, wrapped};

type Plan = Arc<dyn ExecutionPlan>;

/// The `plan` of `task`, watched at its top and wherever it works in the background.
pub(crate) fn supervised(plan: Plan, task: &Arc<Task>) -> Result<Plan> {
    let watched = |inner: &Plan| wrapped(Arc::clone(inner), Supervised(Arc::clone(task)));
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

#[derive(Debug)]
struct Supervised(Arc<Task>);

impl Execute for Supervised {
    fn execute(&self, inner: &Plan, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (batches, operator) =
            (inner.execute(partition, context).inspect_err(|_| self.0.fail())?, Arc::clone(inner));
        let start = (AssertUnwindSafe(batches).catch_unwind(), Arc::clone(&self.0), operator);
        let next = stream::try_unfold(start, move |(mut batches, task, operator)| async move {
            let batch = match select(task.ended.clone(), batches.next()).await {
                Either::Left(_) => return exec_err!("the query has ended"),
                Either::Right((None, _)) => {
                    log::debug!("task {}: {} has finished partition {partition}", task.name, operator.name());
                    return Ok(None);
                }
                Either::Right((Some(Err(_)), _)) => {
                    exec_err!("a task stopped with a panic; the worker's log has the message")
                }
                Either::Right((Some(Ok(batch)), _)) => batch,
            };
            Ok(Some((batch.inspect_err(|_| task.fail())?, (batches, task, operator))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(inner.schema(), next)))
    }
}
