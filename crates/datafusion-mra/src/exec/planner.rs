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

use super::copy::Commit;
use super::crawl::{Contest, Crawling, Search};
use super::partition_by_region::PartitionByRegion;
use super::plan::{Algorithm, MraExec};
use super::route::Route;
use super::slice_internal::Internal;
use super::slice_select::{Selection, Test};
use super::slice_transform::Transformation;
use super::stage::{Staged, staged};
use crate::error::Within;
use crate::logical::{Declare, Node, Operation, Operator, TopK};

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
        Operator::Crawl(crawl) => {
            Arc::new(Crawling { search: Arc::new(Search::new(crawl, session, &from, &schema)?), contest: None })
        }
        Operator::Redundancy(redundancy) => Arc::new(redundancy.clone()),
        Operator::RootCauses(causes) => Arc::new(causes.clone()),
        Operator::TopK(top) => return top_k(top, input, schema, session),
        Operator::Declare(declare) => Arc::new(declare.clone()),
        Operator::Materialize(materialize) => Arc::new(materialize.clone()),
        Operator::RegionKey(key) => staged(key.clone()),
        Operator::SliceInternal(internal) => staged(Internal::new(internal, session)?),
        Operator::Flatten(flatten) => staged(flatten.clone()),
        Operator::Population(population) => Arc::new(population.clone()),
        Operator::Relation(relation) => staged(relation.clone()),
        Operator::SliceProject(project) => staged(project.clone()),
        Operator::SliceSelect(select) => staged(Selection::new(select, session, &from).within("predicates")?),
        Operator::SliceTransform(transform) => staged(Transformation::new(transform, session)?),
        Operator::Represent(represent) => {
            let (route, routed) = Route::new(represent, &from, &schema)?;
            let routed = MraExec::plan("RouteToRegionsExec".into(), Vec::new(), staged(route), input, Arc::new(routed));
            let partition = Arc::new(PartitionByRegion(represent.clone()));
            return Ok(MraExec::plan("PartitionByRegionExec".into(), operation.details(), partition, routed, schema));
        }
        Operator::CreateRelationSpace(_) => {
            return plan_err!("MRA needs its optimizer rules to run; set datafusion.optimizer.max_passes to 1 or more");
        }
    };
    Ok(MraExec::plan(format!("{}Exec", operation.name()), operation.details(), algorithm, input, schema))
}

/// One `CrawlExec` that also runs the stages between it and `top`.
fn top_k(
    top: &TopK,
    input: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (mut stages, mut then, mut next) = (Vec::new(), Vec::new(), input.downcast_ref::<MraExec>());
    while let Some((exec, staged)) = next.and_then(|exec| Some((exec, exec.algorithm::<Staged>()?))) {
        stages.insert(0, (Arc::clone(&staged.0), exec.schema()));
        then.splice(..0, exec.details.clone());
        next = exec.input.downcast_ref();
    }
    let Some((exec, crawling)) = next.and_then(|exec| Some((exec, exec.algorithm::<Crawling>()?))) else {
        // Another rule has put something in between. All the slices include the best.
        return Ok(MraExec::plan(
            "TopKExec".into(),
            Vec::new(),
            Arc::new(Declare { name: top.name(), details: Vec::new() }),
            input,
            schema,
        ));
    };
    let contest = Contest { top: top.clone(), stages, score: Test::new(&top.score, session, &input.schema())? };
    let crawling = Arc::new(Crawling { search: Arc::clone(&crawling.search), contest: Some(contest) });
    Ok(MraExec::plan(
        exec.name().into(),
        [exec.details.clone(), then, top.details()].concat(),
        crawling,
        Arc::clone(&exec.input),
        schema,
    ))
}

/// DataFusion's own planner, with [`MraExtensionPlanner`].
#[derive(Debug)]
pub(crate) struct MraQueryPlanner;

#[async_trait]
impl QueryPlanner for MraQueryPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(MraExtensionPlanner)]);
        if let LogicalPlan::Copy(copy) = plan
            && let Some((copy, commit)) = Commit::of(copy)?
        {
            return Ok(commit.around(planner.create_physical_plan(&LogicalPlan::Copy(copy), session).await?));
        }
        planner.create_physical_plan(plan, session).await
    }
}
