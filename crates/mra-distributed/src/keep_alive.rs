//! Keeps a task that waits for its turn from being forgotten.
//!
//! A worker of datafusion-distributed drops a task that nobody has asked about for ten minutes, as
//! happens to one side of a join while the other is computed. The time cannot be set. Offering the
//! task a second plan counts as asking, and is refused with no other effect.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::TaskContext;
use datafusion_distributed::{MaybeEncoded, SetPlanRequest, WorkerChannel};
use futures::{StreamExt, stream};
use http::HeaderMap;

const EVERY: Duration = Duration::from_secs(120);

/// Asks about the task of `plan` until the result is dropped.
pub(crate) fn keep_alive(mut worker: Box<dyn WorkerChannel>, plan: &SetPlanRequest) -> SpawnedTask<()> {
    let SetPlanRequest { task_key, task_count, query_start_time_ns, .. } = *plan;
    let url = plan.target_worker_url.clone();
    SpawnedTask::spawn(async move {
        loop {
            tokio::time::sleep(EVERY).await;
            let second_plan = SetPlanRequest {
                task_key,
                task_count,
                plan: MaybeEncoded::Encoded(Vec::new()),
                work_unit_feed_declarations: Vec::new(),
                target_worker_url: url.clone(),
                query_start_time_ns,
            };
            let (messages, context) = (stream::empty().boxed(), Arc::new(TaskContext::default()));
            // If the worker is down, the query's own calls say so.
            let _refusal =
                worker.coordinator_channel(HeaderMap::new(), second_plan, messages, Default::default(), &context).await;
        }
    })
}
