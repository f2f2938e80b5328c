//! The coordinator's query planner, which wraps the one that the session had.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, exec_err};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Explain, ExplainFormat, LogicalPlan};
use datafusion::optimizer::Optimizer;
use datafusion::optimizer::scalar_subquery_to_join::ScalarSubqueryToJoin;
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion_mra::cluster::{self, InsideSlices};

use crate::Coordinator;
use crate::coordinator::Workers;
use crate::placement::{Placement, is_distributed};
use crate::retry::{Retry, can_repeat, counted};
use crate::scans::most_tasks;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Clone, Debug)]
pub(crate) struct ClusterPlanner(pub Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait]
impl QueryPlanner for ClusterPlanner {
    async fn create_physical_plan(&self, query: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let (local, config) = (self.0.create_physical_plan(query, session).await?, session.config());
        let coordinator =
            config.get_extension::<Coordinator>().filter(|_| config.get_extension::<InsideSlices>().is_none());
        let Some((coordinator, session)) = coordinator.zip(session.as_any().downcast_ref::<SessionState>()) else {
            return Ok(local);
        };
        if let LogicalPlan::Explain(explain) = query {
            // If the query cannot be planned, `local` says why.
            return Ok(self.explained(explain, &local, session, &coordinator).await.ok().flatten().unwrap_or(local));
        }
        if most_tasks(&local, config) == 1 {
            return Ok(local);
        }
        let (workers, can_repeat) = (coordinator.available().await, can_repeat(query, &local));
        let (plan, _) = self.distributed(query, local, session, &workers).await?;
        if !is_distributed(&plan) {
            return Ok(plan);
        }
        let workers = workers.without_refusals()?;
        match (workers.reasons().join("; "), workers.urls.len()) {
            (reasons, 0) => return exec_err!("this query needs a worker, and none is up: {reasons}"),
            (reasons, _) if reasons.is_empty() => {}
            (reasons, left) => cluster::notify(config, &format!("{reasons}. The query runs on {}", counted(left))),
        }
        let again = || Retry { planner: self.clone(), query: query.clone(), session: session.clone(), coordinator };
        Ok(if can_repeat { again().around(plan, workers.urls) } else { plan })
    }
}

impl ClusterPlanner {
    /// A new plan of `query`, for these `workers`.
    pub async fn plan_again(&self, query: &LogicalPlan, session: &SessionState, workers: &Workers) -> Result<Plan> {
        Ok(self.distributed(query, self.0.create_physical_plan(query, session).await?, session, workers).await?.0)
    }

    /// The plan to run in place of `local`, and why some of it stays here.
    async fn distributed(
        &self,
        query: &LogicalPlan,
        local: Plan,
        session: &SessionState,
        workers: &Workers,
    ) -> Result<(Plan, Option<String>)> {
        if most_tasks(&local, session.config()) == 1 {
            return Ok((local, None));
        }
        let session = &mut session.clone();
        workers.set_in(session.config_mut());
        let has_scalars = local.exists(|node| Ok(node.is::<ScalarSubqueryExec>()))?;
        let plan = match has_scalars && cluster::scalars_can_be_joined(query) {
            true => self.with_scalars_joined(query, session).await.unwrap_or_else(|_| Arc::clone(&local)),
            false => Arc::clone(&local),
        };
        let mut placement = Placement::new(session, workers)?;
        let placed = placement.place(&plan, true).await?;
        Ok((if is_distributed(&placed) { placed } else { local }, placement.obstacle))
    }

    /// A scalar subquery's value is handed on through memory, and so cannot reach another process, but a join's side can.
    async fn with_scalars_joined(&self, query: &LogicalPlan, session: &SessionState) -> Result<Plan> {
        let mut session = session.clone();
        session.config_mut().options_mut().optimizer.enable_physical_uncorrelated_scalar_subquery = false;
        let optimizer = Optimizer::with_rules(vec![Arc::new(ScalarSubqueryToJoin::new())]);
        self.0.create_physical_plan(&optimizer.optimize(query.clone(), &session, |_, _| {})?, &session).await
    }

    /// `local` with the distributed plan as its physical plan. `None` if the workers have no bearing on it.
    async fn explained(
        &self,
        explain: &Explain,
        local: &Plan,
        session: &SessionState,
        coordinator: &Coordinator,
    ) -> Result<Option<Plan>> {
        let Some(local) = local.downcast_ref::<ExplainExec>() else { return Ok(None) };
        let plan = self.0.create_physical_plan(&explain.plan, session).await?;
        let (plan, obstacle) = self.distributed(&explain.plan, plan, session, &coordinator.listed().await).await?;
        if !is_distributed(&plan) && obstacle.is_none() {
            return Ok(None);
        }
        let shown = displayable(plan.as_ref())
            .set_tree_maximum_render_width(session.config_options().explain.tree_maximum_render_width);
        let mut text = match explain.explain_format {
            ExplainFormat::Tree => shown.tree_render().to_string(),
            _ => shown.indent(explain.verbose).to_string(),
        };
        text.extend(obstacle.map(|obstacle| format!("Not all of it runs on the workers: {obstacle}\n")));
        let replaced = |shown: &StringifiedPlan| match shown.plan_type {
            PlanType::FinalPhysicalPlan => StringifiedPlan::new(PlanType::FinalPhysicalPlan, text.clone()),
            _ => shown.clone(),
        };
        let plans = local.stringified_plans().iter().map(replaced).collect();
        Ok(Some(Arc::new(ExplainExec::new(local.schema(), plans, local.verbose()))))
    }
}
