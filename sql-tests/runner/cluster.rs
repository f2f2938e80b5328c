//! Two workers on loopback, and the check that a query really uses them.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{DataFrame, SessionContext};
use mra_distributed::{Coordinator, Worker};
use tokio::net::TcpListener;

/// The workers last as long as the runtime.
pub async fn start(context: &SessionContext) -> Result<()> {
    let mut urls = Vec::new();
    for _ in 0..2 {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        urls.push(listener.local_addr()?.to_string());
        tokio::spawn(Worker::new(&SessionContext::new()).serve(listener));
    }
    Coordinator::new(urls)?.install(context);
    context.sql("SET cluster.rows_per_task = 1").await.map(drop)
}

pub fn is_explain(sql: &str) -> bool {
    sql.lines().any(|line| line.starts_with("EXPLAIN"))
}

/// The rows of `frame`. Fails if it would read a table of several rows here, and not on the workers.
pub async fn collect_distributed(frame: DataFrame) -> Result<Vec<RecordBatch>> {
    let (context, plan) = (Arc::new(frame.task_ctx()), frame.create_physical_plan().await?);
    if stays_local(&plan) {
        return exec_err!("the plan is not distributed:\n{}", displayable(plan.as_ref()).indent(false));
    }
    // The expected errors do not say on which worker they arose.
    collect(plan, context).await.map_err(|error| match error {
        DataFusionError::Context(place, cause) if place.starts_with("on the worker") => *cause,
        // An error that several partitions met is shared, and cannot be taken apart.
        other => match other.find_root() {
            DataFusionError::Execution(message) if other.to_string().starts_with("on the worker") => {
                DataFusionError::Execution(message.clone())
            }
            _ => other,
        },
    })
}

/// Whether one of MRA's operators would work on such a table outside the distributed plan, or a crawl would not be divided.
fn stays_local(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let has = |name: &str| plan.exists(|node| Ok(node.name() == name)).unwrap_or(false);
    let has_rows = |node: &Arc<dyn ExecutionPlan>| {
        let rows =
            || node.statistics_from_inputs(&[], &Default::default()).map(|found| found.num_rows.get_value().copied());
        Ok(node.name() == "DistributedLeafExec" || (node.name() == "DataSourceExec" && rows()? > Some(1)))
    };
    let is_operator = datafusion_mra::cluster::role(plan.as_ref()).is_some();
    // A query over another table runs on the coordinator, as the manual says. The crawl below it must still be divided.
    let is_operator =
        is_operator && !displayable(plan.as_ref()).indent(false).to_string().contains("holidays => (SELECT");
    match plan.name() {
        "DistributedExec" => has("CrawlExec") && !has("CrawlScatterExec"),
        // A materialized or shared space is kept by the coordinator, and so is read there.
        _ if is_operator && !has("MaterializeExec") && !has("ShareExec") => plan.exists(has_rows).unwrap_or(true),
        _ => plan.children().into_iter().any(stays_local),
    }
}
