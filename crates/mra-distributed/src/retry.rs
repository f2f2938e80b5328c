//! Runs a query again if it loses a worker before its first row.
//!
//! The whole query is planned afresh for the workers that are left, since each one's share of a crawl depends on how many
//! there are. After the first row it is too late, as rows come in no fixed order.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::work_table::WorkTableExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion_mra::cluster;
use futures::{StreamExt, TryStreamExt, future, stream};
use url::Url;

use crate::Coordinator;
use crate::connections::is_loss;
use crate::coordinator::Workers;
use crate::planner::ClusterPlanner;
use crate::scans::Scan;
use crate::wrapper::{Execute, wrapped};

type Plan = Arc<dyn ExecutionPlan>;

/// A query that crashes its worker would otherwise bring down each of them in turn.
const MOST_RUNS: usize = 3;

/// Whether a second run reads what the first did, and does nothing twice. A stream may give its rows only once, and a
/// failed `INSERT` may have added some. A failed `COPY` leaves no file.
pub(crate) fn can_repeat(query: &LogicalPlan, plan: &Plan) -> bool {
    let is_fixed = |leaf: &Plan| {
        Scan::of(leaf.as_ref()).is_some()
            || leaf.is::<EmptyExec>()
            || leaf.is::<LazyMemoryExec>()
            || leaf.is::<PlaceholderRowExec>()
            || leaf.is::<WorkTableExec>()
    };
    let reads_once = plan.exists(|node| Ok(node.children().is_empty() && !is_fixed(node)));
    let changes_a_table = query.exists(|node| Ok(matches!(node, LogicalPlan::Dml(_))));
    matches!((reads_once, changes_a_table), (Ok(false), Ok(false)))
}

pub(crate) fn counted(workers: usize) -> String {
    if workers == 1 { "the 1 worker that is up".into() } else { format!("the {workers} workers that are up") }
}

/// All that is needed to plan a query again.
#[derive(Debug)]
pub(crate) struct Retry {
    pub planner: ClusterPlanner,
    pub query: LogicalPlan,
    pub session: SessionState,
    pub coordinator: Arc<Coordinator>,
}

impl Retry {
    /// The query's first `plan`, which uses the workers at `urls`, as one partition that is run again if need be.
    pub fn around(self, plan: Plan, urls: Vec<Url>) -> Plan {
        let is_single = plan.output_partitioning().partition_count() == 1;
        let plan = if is_single { plan } else { Arc::new(CoalescePartitionsExec::new(plan)) };
        wrapped(plan, FirstRun { retry: Arc::new(self), urls })
    }

    /// The workers for another run, if the one on `urls` has failed for want of one of them.
    async fn after(&self, error: &DataFusionError, urls: &[Url]) -> Option<Workers> {
        let workers = self.coordinator.available().await.without_refusals().ok()?;
        // A worker may be back already, or be cut off only from another worker.
        let is_lost = is_loss(error) || urls.iter().any(|url| !workers.urls.contains(url));
        (is_lost && !workers.urls.is_empty()).then_some(workers)
    }
}

#[derive(Debug)]
struct FirstRun {
    retry: Arc<Retry>,
    urls: Vec<Url>,
}

impl Execute for FirstRun {
    fn execute(&self, inner: &Plan, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut batches = inner.execute(partition, Arc::clone(&context))?;
        let (retry, mut urls) = (Arc::clone(&self.retry), self.urls.clone());
        let start = async move {
            let mut runs = 1;
            loop {
                let mut rows = batches.try_filter(|batch| future::ready(batch.num_rows() > 0));
                let error = match rows.try_next().await {
                    Ok(Some(first)) => return Ok(stream::iter([Ok(first)]).chain(rows).boxed()),
                    Ok(None) => return Ok(stream::empty().boxed()),
                    Err(error) => error,
                };
                // This stops the run on the workers that are left.
                drop(rows);
                let workers = if runs < MOST_RUNS { retry.after(&error, &urls).await } else { None };
                let Some(workers) = workers else { return Err(error) };
                let reasons = Some(workers.reasons().join("; ")).filter(|reasons| !reasons.is_empty());
                let reasons = reasons.unwrap_or_else(|| error.find_root().message().into_owned());
                let notice = format!("{reasons}. The query runs again on {}", counted(workers.urls.len()));
                cluster::notify(context.session_config(), &notice);
                let plan = retry.planner.plan_again(&retry.query, &retry.session, &workers).await?;
                (batches, urls, runs) = (execute_stream(plan, Arc::clone(&context))?, workers.urls, runs + 1);
            }
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(inner.schema(), stream::once(start).try_flatten())))
    }
}
