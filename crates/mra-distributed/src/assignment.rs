//! The workers that one distributed plan runs on, and the plans that are still on their way to them.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::{RouteTasksEvent, RouteTasksEventResponse};
use tokio::sync::watch;
use url::Url;

use crate::wrapper::{Execute, wrapped};

type Plan = Arc<dyn ExecutionPlan>;

/// An extension of the config that a distributed plan runs with, on the coordinator.
pub(crate) struct Assignment {
    urls: Vec<Url>,
    /// Whether the result is the workers' metrics, as for `EXPLAIN ANALYZE`.
    pub needs_metrics: bool,
    unsent: watch::Sender<usize>,
}

impl Assignment {
    pub fn of(context: &TaskContext) -> Option<Arc<Self>> {
        context.session_config().get_extension()
    }

    /// One plan counts as sent once the result is dropped.
    pub fn sending(self: Arc<Self>) -> Sending {
        Sending(self)
    }

    /// A worker of datafusion-distributed 4 waits only ten seconds for the plan of a task that it is asked to run, and a
    /// plan that holds a table can take longer to arrive. So nothing is asked for until all have.
    pub async fn all_sent(&self) {
        // It fails only without a sender, and this is one.
        let _ = self.unsent.subscribe().wait_for(|unsent| *unsent == 0).await;
    }
}

pub(crate) struct Sending(Arc<Assignment>);

impl Drop for Sending {
    fn drop(&mut self) {
        self.0.unsent.send_modify(|unsent| *unsent = unsent.saturating_sub(1));
    }
}

/// The tasks of one number go to one worker in every stage, so that a crawl's rows stay where they were read.
pub(crate) fn route(event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
    let assignment = Assignment::of(&event.task_ctx)?;
    assignment.unsent.send_modify(|unsent| *unsent += event.task_count);
    Some(Ok(RouteTasksEventResponse::new(assignment.urls.iter().cycle().take(event.task_count).cloned().collect())))
}

/// A distributed `plan` that runs on the workers at `urls`.
pub(crate) fn assigned(plan: Plan, urls: &[Url], needs_metrics: bool) -> Plan {
    wrapped(plan, OnWorkers { urls: urls.to_vec(), needs_metrics })
}

#[derive(Debug)]
struct OnWorkers {
    urls: Vec<Url>,
    needs_metrics: bool,
}

impl Execute for OnWorkers {
    fn execute(&self, inner: &Plan, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        // A stage of one task goes to the first, which should not be the same for every query.
        let mut urls = self.urls.clone();
        urls.rotate_left(RandomState::new().hash_one(()) as usize % self.urls.len().max(1));
        let assignment =
            Arc::new(Assignment { urls, needs_metrics: self.needs_metrics, unsent: watch::Sender::new(0) });
        let context = TaskContext::new(
            context.task_id(),
            context.session_id(),
            context.session_config().clone().with_extension(assignment),
            context.scalar_functions().clone(),
            context.higher_order_functions().clone(),
            context.aggregate_functions().clone(),
            context.window_functions().clone(),
            context.runtime_env(),
        );
        inner.execute(partition, Arc::new(context))
    }
}
