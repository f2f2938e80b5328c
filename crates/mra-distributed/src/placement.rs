//! Decides which parts of a plan go to the workers.
//!
//! Each part is the largest that reads a large table and that a worker can run. What is above it
//! stays here: writing files, a materialized space, a join with a table that only this process has.
//!
//! These also stay here, though their input may go to the workers:
//!
//! - a computed space that `slice_internal_select` joins with itself, and the last step of a sort or a total;
//! - a query over slices that reads another table, and a series model whose `holidays` come from a table. Under a top-k
//!   their input stays too, as does that of a Python transformation;
//! - a window with `FILTER` or `IGNORE NULLS`, or one that DataFusion reverses to share a sort;
//! - a column of type `LargeList`, `ListView`, `Union` or `RunEndEncoded`.
//!
//! These stay with their input:
//!
//! - an Arrow stream, and an external table of compressed CSV or JSON, of CSV with a `terminator`, or of one JSON
//!   array;
//! - a recursive query, and one that reads a scalar subquery that could give several rows.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;

use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_distributed::{DistributedExec, SessionStateBuilderExt};
use datafusion_mra::cluster;

use crate::assignment::assigned;
use crate::codec::{self, Decoder};
use crate::coordinator::Workers;
use crate::scans::most_tasks;
use crate::{intact, shape};

type Plan = Arc<dyn ExecutionPlan>;

pub(crate) struct Placement<'a> {
    session: &'a SessionState,
    workers: &'a Workers,
    /// Stands in for a worker's.
    context: Arc<TaskContext>,
    /// Why the lowest part that reads a large table and stays here does so.
    pub obstacle: Option<String>,
}

impl<'a> Placement<'a> {
    pub fn new(session: &'a SessionState, workers: &'a Workers) -> Result<Self> {
        let context = Decoder::added_to(cluster::decoding_session(session, session.config().clone(), &[])?).task_ctx();
        Ok(Self { session, workers, context, obstacle: None })
    }

    /// `plan` with a `DistributedExec` for each part. That has one partition, which `takes_one` says is acceptable.
    pub async fn place(&mut self, plan: &Plan, takes_one: bool) -> Result<Plan> {
        // A recursive query runs its plan many times, and a distributed plan runs once.
        if most_tasks(plan, self.session.config()) == 1 || plan.is::<RecursiveQueryExec>() {
            return Ok(Arc::clone(plan));
        }
        let is_analysis = plan.is::<AnalyzeExec>();
        let query = if is_analysis { plan.children()[0] } else { plan };
        if (takes_one || plan.output_partitioning().partition_count() == 1) && !plan.is::<DataSinkExec>() {
            match self.for_workers(query) {
                Ok(shaped) => {
                    let whole = if is_analysis {
                        replace_children_if_necessary(Arc::clone(plan), vec![shaped])?
                    } else {
                        shaped
                    };
                    let staged = self.staged(whole).await?;
                    return Ok(if is_distributed(&staged) {
                        assigned(staged, &self.workers.urls, is_analysis)
                    } else {
                        Arc::clone(plan)
                    });
                }
                Err(error) => self.obstacle = Some(error.find_root().message().into_owned()),
            }
        }
        let mut children = Vec::new();
        for child in plan.children() {
            children.push(Box::pin(self.place(child, false)).await?);
        }
        replace_children_if_necessary(Arc::clone(plan), children)
    }

    fn for_workers(&self, plan: &Plan) -> Result<Plan> {
        plan.apply(|node| intact::check_node(node).map(|()| TreeNodeRecursion::Continue))?;
        let shaped = shape::for_workers(plan, self.workers.tasks(), self.session)?;
        codec::prepare(&shaped, self.session, &self.context).map(|()| shaped)
    }

    /// datafusion-distributed cuts a plan into stages only as it comes from another planner.
    async fn staged(&self, plan: Plan) -> Result<Plan> {
        let mut builder =
            SessionStateBuilder::new().with_query_planner(Arc::new(Planned(plan))).with_distributed_planner();
        let Some(planner) = builder.query_planner().take() else {
            return internal_err!("the distributed planner is missing");
        };
        planner.create_physical_plan(&LogicalPlan::default(), self.session).await
    }
}

pub(crate) fn is_distributed(plan: &Plan) -> bool {
    plan.is::<DistributedExec>() || plan.children().into_iter().any(is_distributed)
}

#[derive(Debug)]
struct Planned(Plan);

#[async_trait]
impl QueryPlanner for Planned {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
