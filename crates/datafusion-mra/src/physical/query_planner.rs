//! The session's query planner: the host's own, with MRA's operators added.
//!
//! A [`QueryPlanner`] has no place for another's extension nodes. But any planner can scan a table, so each of MRA's
//! nodes is handed to it as the scan of an [`OperatorTable`], which in turn has it plan the operator's input.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Result, TableReference, not_impl_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, TableScan, TableType, UserDefinedLogicalNodeCore};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use super::planner::{MraExtensionPlanner, plan_operator};
use crate::config::MraOptions;
use crate::logical::Node;
use crate::storage::{Destination, check_insert};

type Planner = Arc<dyn QueryPlanner + Send + Sync>;

#[derive(Debug)]
pub(crate) struct MraQueryPlanner {
    /// `None` for DataFusion's own, which does take extension nodes.
    host: Option<Planner>,
}

impl MraQueryPlanner {
    pub fn around(host: Option<Planner>) -> Self {
        let kind = |planner: &Planner| (planner.as_ref() as &dyn Any).type_id();
        let is_own = |host: &Planner| kind(host) != kind(SessionStateBuilder::new().build().query_planner());
        Self { host: host.filter(is_own) }
    }
}

#[async_trait]
impl QueryPlanner for MraQueryPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        if let Some(state) = session.as_any().downcast_ref() {
            check_insert(plan, state)?;
        }
        let planned = match &self.host {
            Some(host) => plan_with(host, plan, session).await?,
            None => {
                let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(MraExtensionPlanner)]);
                planner.create_physical_plan(plan, session).await?
            }
        };
        let options = session.config_options();
        match Destination::of(plan, options)?.filter(|_| MraOptions::of(options).atomic_writes) {
            Some(destination) => destination.written_atomically(planned),
            None => Ok(planned),
        }
    }
}

async fn plan_with(host: &Planner, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let has_operator = |plan: &LogicalPlan| {
        Ok(if Node::of(plan).is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    if plan.apply_with_subqueries(has_operator)? != TreeNodeRecursion::Stop {
        return host.create_physical_plan(plan, session).await;
    }
    let as_scan = |plan: LogicalPlan| {
        let Some(node) = Node::of(&plan) else { return Ok(Transformed::no(plan)) };
        let scan = LogicalPlan::TableScan(TableScan {
            table_name: TableReference::bare(node.name()),
            source: provider_as_source(Arc::new(OperatorTable { node: node.clone(), host: Arc::clone(host) })),
            projection: None,
            projected_schema: Arc::clone(&node.schema),
            filters: Vec::new(),
            fetch: None,
            statistics_requests: Default::default(),
        });
        Ok(Transformed::yes(match node.guard.clone() {
            Some(guard) => LogicalPlan::Filter(Filter::try_new(guard, Arc::new(scan))?),
            None => scan,
        }))
    };
    host.create_physical_plan(&plan.clone().transform_down_with_subqueries(as_scan)?.data, session).await
}

#[derive(Debug)]
struct OperatorTable {
    node: Node,
    host: Planner,
}

#[async_trait]
impl TableProvider for OperatorTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.node.schema.inner())
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    /// The plan is past the logical optimizer, so nothing is pushed into the scan.
    async fn scan(
        &self,
        session: &dyn Session,
        _projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let state = session.as_any().downcast_ref::<SessionState>().ok_or_else(|| {
            not_impl_datafusion_err!("the query planner has a session of its own kind; give it MraExtensionPlanner")
        })?;
        // The physical optimizer is to see the whole plan, once.
        let builder = SessionStateBuilder::from(state.clone()).with_session_id(state.session_id().into());
        let mut unoptimized = builder.with_physical_optimizer_rules(Vec::new()).build();
        *unoptimized.execution_props_mut() = state.execution_props().clone();
        let input = plan_with(&self.host, &self.node.input, &unoptimized).await?;
        plan_operator(&self.node.operator, input, self.schema(), session)
    }
}
