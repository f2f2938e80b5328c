//! From logical nodes to execution plans.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, plan_err};
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};

use super::crawl::Search;
use super::partition_by_region::PartitionByRegion;
use super::plan::{Algorithm, MraExec};
use super::route::Route;
use super::slice_internal::Internal;
use super::slice_select::Selection;
use super::slice_transform::Transformation;
use super::stage::Staged;
use crate::error::Within;
use crate::logical::{Node, Operator};

/// Plans MRA's logical nodes.
///
/// A session has one [`QueryPlanner`], which [`install`](crate::install) replaces. A host that has
/// its own sets it afterwards, and lists this among its extension planners.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct MraExtensionPlanner;

#[async_trait]
impl ExtensionPlanner for MraExtensionPlanner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _logical_inputs: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        context: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let (Some(node), [input]) = (node.as_any().downcast_ref::<Node>(), inputs) else { return Ok(None) };
        let plan = plan(node, Arc::clone(input), session).await?;
        Ok(Some(match &node.guard {
            Some(guard) => Arc::new(FilterExec::try_new(
                planner.create_physical_expr(guard, &node.schema, session, context)?,
                plan,
            )?),
            None => plan,
        }))
    }
}

async fn plan(node: &Node, input: Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let (operation, from) = (node.operator.operation(), input.schema());
    let schema: SchemaRef = Arc::clone(node.schema.inner());
    let algorithm: Arc<dyn Algorithm> = match &node.operator {
        Operator::Crawl(crawl) => Arc::new(Search::new(crawl, session, &from, &schema)?),
        Operator::Declare(declare) => Arc::new(declare.clone()),
        Operator::Materialize(materialize) => Arc::new(materialize.clone()),
        Operator::RegionKey(key) => Arc::new(Staged(key.clone())),
        Operator::SliceInternal(internal) => Arc::new(Staged(Internal::new(internal, session)?)),
        Operator::Flatten(flatten) => Arc::new(Staged(flatten.clone())),
        Operator::Population(population) => Arc::new(population.clone()),
        Operator::Relation(relation) => Arc::new(Staged(relation.clone())),
        Operator::SliceProject(project) => Arc::new(Staged(project.clone())),
        Operator::SliceSelect(select) => Arc::new(Staged(Selection::new(select, session, &from).within("predicates")?)),
        Operator::SliceTransform(transform) => Arc::new(Staged(Transformation::new(transform, session)?)),
        Operator::Represent(represent) => {
            let (route, routed) = Route::new(represent, &from, &schema)?;
            let routed = MraExec::plan(
                "RouteToRegionsExec".into(),
                Vec::new(),
                Arc::new(Staged(route)),
                input,
                Arc::new(routed),
            );
            let partition = Arc::new(PartitionByRegion(represent.clone()));
            return Ok(MraExec::plan("PartitionByRegionExec".into(), operation.details(), partition, routed, schema));
        }
        Operator::CreateRelationSpace(_) => {
            return plan_err!("MRA needs its optimizer rules to run; set datafusion.optimizer.max_passes to 1 or more");
        }
    };
    Ok(MraExec::plan(format!("{}Exec", operation.name()), operation.details(), algorithm, input, schema))
}

/// DataFusion's own planner, with [`MraExtensionPlanner`].
#[derive(Debug)]
pub(crate) struct MraQueryPlanner;

#[async_trait]
impl QueryPlanner for MraQueryPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(MraExtensionPlanner)])
            .create_physical_plan(plan, session)
            .await
    }
}
