//! From logical nodes to execution plans.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};

use super::copy::{Commit, forget_listings};
use super::plan::MraExec;
use super::recipe::{CrawlRecipe, Recipe, is_stage};
use super::route::Route;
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
        let plan = plan(node, Arc::clone(input), session)?;
        Ok(Some(match &node.guard {
            Some(guard) => Arc::new(FilterExec::try_new(
                planner.create_physical_expr(guard, &node.schema, session, context)?,
                plan,
            )?),
            None => plan,
        }))
    }
}

fn plan(node: &Node, mut input: Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let schema: SchemaRef = Arc::clone(node.schema.inner());
    let recipe = match &node.operator {
        Operator::Crawl(crawl) => {
            let (crawl, table, slices) = (crawl.clone(), input.schema(), Arc::clone(&schema));
            Recipe::Crawl(Box::new(CrawlRecipe { crawl, table, slices, stages: Vec::new(), top: None, phase: None }))
        }
        Operator::TopK(top) => match top_k(top, &input) {
            Some((crawl, table)) => return Recipe::Crawl(Box::new(crawl)).plan(table, schema, session),
            // Another rule has put something in between. All the slices include the best.
            None => Recipe::Operator(Declare { name: top.name(), details: Vec::new() }.into()),
        },
        Operator::Represent(represent) => {
            let (_, routed) = Route::new(represent, &input.schema(), &schema)?;
            input = Recipe::Route(represent.clone(), Arc::clone(&schema)).plan(input, Arc::new(routed), session)?;
            Recipe::Operator(node.operator.clone())
        }
        other => Recipe::Operator(other.clone()),
    };
    recipe.plan(input, schema, session)
}

/// One crawl that also runs the stages between it and `top`, and that crawl's input.
fn top_k(top: &TopK, mut plan: &Arc<dyn ExecutionPlan>) -> Option<(CrawlRecipe, Arc<dyn ExecutionPlan>)> {
    let mut stages = Vec::new();
    loop {
        let exec = plan.downcast_ref::<MraExec>()?;
        match exec.core.recipe.as_ref()? {
            Recipe::Operator(operator) if is_stage(operator) => stages.insert(0, (operator.clone(), exec.schema())),
            Recipe::Crawl(crawl) if crawl.top.is_none() => {
                return Some((
                    CrawlRecipe { stages, top: Some(top.clone()), ..*crawl.clone() },
                    Arc::clone(&exec.input),
                ));
            }
            _ => return None,
        }
        plan = &exec.input;
    }
}

/// DataFusion's own planner, with [`MraExtensionPlanner`].
#[derive(Debug)]
pub(crate) struct MraQueryPlanner;

#[async_trait]
impl QueryPlanner for MraQueryPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(MraExtensionPlanner)]);
        let LogicalPlan::Copy(copy) = plan else { return planner.create_physical_plan(plan, session).await };
        let writer = match Commit::of(copy)? {
            Some((copy, commit)) => {
                commit.around(planner.create_physical_plan(&LogicalPlan::Copy(copy), session).await?)
            }
            None => planner.create_physical_plan(plan, session).await?,
        };
        forget_listings(session.runtime_env(), ListingTableUrl::parse(&copy.output_url)?.prefix());
        Ok(writer)
    }
}
