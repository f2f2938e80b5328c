//! From logical nodes to execution plans.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use super::crawl::compiled::CompiledCrawl;
use super::crawl::distributed::{DistributedCrawl, Phase};
use super::crawl::message;
use super::crawl::top_k::TopKStages;
use super::crawl_exec::CrawlExec;
use super::crawl_scan_exec::CrawlScanExec;
use super::crawl_scatter_exec::CrawlScatterExec;
use super::crawl_survey_exec::CrawlSurveyExec;
use super::declare_exec::DeclareExec;
use super::explain_change_exec::ExplainChangeExec;
use super::flatten_exec::FlattenExec;
use super::group_total_exec::GroupTotalExec;
use super::incidents_exec::IncidentsExec;
use super::materialize_exec::MaterializeExec;
use super::operators::Exec;
use super::partial_sums_exec::PartialSumsExec;
use super::partition_by_region_exec::PartitionByRegionExec;
use super::population_exec::PopulationExec;
use super::redundancy_exec::RedundancyExec;
use super::region_key_exec::RegionKeyExec;
use super::relation_exec::RelationExec;
use super::root_causes_exec::RootCausesExec;
use super::route_to_regions_exec::RouteToRegionsExec;
use super::share_exec::ShareExec;
use super::slice_internal_exec::SliceInternalExec;
use super::slice_project_exec::SliceProjectExec;
use super::slice_select_exec::SliceSelectExec;
use super::slice_transform_exec::SliceTransformExec;
use super::unary::Base;
use crate::config::{MraOptions, Strategy};
use crate::logical::{Declare, Node, Operation, Operator, Predicate, Times, TopK};

/// Plans MRA's logical nodes.
///
/// [`install`](crate::install) wraps the query planner that a session has. A host that replaces the planner
/// afterwards lists this among its extension planners.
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
        let plan = plan_operator(&node.operator, Arc::clone(input), Arc::clone(node.schema.inner()), session)?;
        Ok(Some(match &node.guard {
            Some(guard) => Arc::new(FilterExec::try_new(
                planner.create_physical_expr(guard, &node.schema, session, context)?,
                plan,
            )?),
            None => plan,
        }))
    }
}

/// The plan that runs `operator` over `input`, and gives `schema`.
pub(crate) fn plan_operator(
    operator: &Operator,
    input: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let base = Base::new(input, schema, session);
    Ok(match operator.clone() {
        Operator::Crawl(node) => {
            let crawl = Arc::new(CompiledCrawl::new(&node, session, &base.input.schema(), &base.schema)?);
            Arc::new(CrawlExec { base, crawl, top_k: None, distributed: None })
        }
        Operator::CreateRelationSpace(_) => {
            return plan_err!("MRA needs its optimizer rules to run; set datafusion.optimizer.max_passes to 1 or more");
        }
        Operator::Declare(node) => Arc::new(DeclareExec { base, node }),
        Operator::ExplainChange(node) => Arc::new(ExplainChangeExec { base, node }),
        Operator::Flatten(node) => Arc::new(FlattenExec { base, node }),
        Operator::GroupTotal(node) => Arc::new(GroupTotalExec { base, node }),
        Operator::Materialize(node) => Arc::new(MaterializeExec { base, node }),
        Operator::PartialSums(node) => Arc::new(PartialSumsExec { base, node }),
        Operator::Population(node) => Arc::new(PopulationExec { base, node }),
        Operator::Redundancy(node) => Arc::new(RedundancyExec { base, node }),
        Operator::RegionKey(node) => Arc::new(RegionKeyExec { base, node }),
        Operator::Relation(node) => Arc::new(RelationExec { base, node }),
        Operator::Represent(node) => {
            let routed = RouteToRegionsExec::new(node.clone(), base.input, Arc::clone(&base.schema), session)?;
            Arc::new(PartitionByRegionExec { base: Base::new(Arc::new(routed), base.schema, session), node })
        }
        Operator::Incidents(node) => Arc::new(IncidentsExec { base, node }),
        Operator::RootCauses(node) => Arc::new(RootCausesExec { base, node }),
        Operator::Share(node) => Arc::new(ShareExec { base, id: node.id, rows: Arc::default() }),
        Operator::SliceInternal(node) => Arc::new(SliceInternalExec::new(base, node, session)?),
        Operator::SliceProject(node) => Arc::new(SliceProjectExec { base, node }),
        Operator::SliceSelect(node) => {
            let input =
                pruned(&base.input, &node.predicates, None, session)?.unwrap_or_else(|| Arc::clone(&base.input));
            Arc::new(SliceSelectExec::new(base.with_input(input), node, session)?)
        }
        Operator::SliceTransform(node) => Arc::new(SliceTransformExec::new(base, node, session)?),
        Operator::TopK(node) => plan_top_k(node, base, session)?,
    })
}

/// `slices`, if they come straight from a space, without most of those that fail `predicates`. `times` are those of the
/// `PopulationExec` above, if there is one.
fn pruned(
    slices: &Arc<dyn ExecutionPlan>,
    predicates: &[Predicate],
    times: Option<&[Times]>,
    session: &dyn Session,
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let options = MraOptions::of(session.config_options());
    // A worker has only some of a region's rows before they are shuffled.
    let is_on = options.strategy != Strategy::Exhaustive && !options.has_workers;
    let input = match Exec::of(slices.as_ref()).filter(|_| is_on) {
        Some(Exec::Population(exec)) if times.is_none() => {
            pruned(&exec.base.input, predicates, Some(&exec.node.times), session)?
        }
        Some(Exec::PartitionByRegion(exec)) => pruned(&exec.base.input, predicates, times, session)?,
        Some(Exec::RouteToRegions(exec)) => {
            return Ok(exec.pruned(predicates, times.unwrap_or_default(), session)?.map(|exec| Arc::new(exec) as _));
        }
        _ => None,
    };
    input.map(|input| replace_children_if_necessary(Arc::clone(slices), vec![input])).transpose()
}

/// One crawl that also runs the stages between it and `top`.
fn plan_top_k(top: TopK, base: Base, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let (mut stages, mut below) = (Vec::new(), Exec::of(base.input.as_ref()));
    while let Some((exec, stage)) = below.zip(below.and_then(Exec::stage)) {
        stages.insert(0, stage);
        below = Exec::of(exec.base().input.as_ref());
    }
    let Some(Exec::Crawl(crawl @ CrawlExec { top_k: None, .. })) = below else {
        // Another rule has put something in between. All the slices include the best.
        return Ok(Arc::new(DeclareExec { node: Declare { name: top.name(), details: Vec::new() }, base }));
    };
    let top_k = Some(Arc::new(TopKStages::new(top, stages, &base.input.schema(), session)?));
    let base = Base::new(Arc::clone(&crawl.base.input), Arc::clone(&base.schema), session);
    Ok(Arc::new(CrawlExec { base, top_k, ..crawl.clone() }))
}

/// One phase of `crawl` on a cluster, where its work is divided among `parts`.
pub(crate) fn plan_phase(
    crawl: &CrawlExec,
    (phase, parts): (Phase, usize),
    input: Arc<dyn ExecutionPlan>,
    session: &dyn Session,
) -> Result<Arc<dyn ExecutionPlan>> {
    let distributed = Arc::new(DistributedCrawl::new(&crawl.crawl, parts, session)?);
    let base = Base::new(input, if phase == Phase::Search { crawl.schema() } else { message::schema() }, session);
    Ok(match phase {
        Phase::Scan => Arc::new(CrawlScanExec { base, distributed }),
        Phase::Survey => Arc::new(CrawlSurveyExec { base, distributed }),
        Phase::Scatter => Arc::new(CrawlScatterExec { base, distributed }),
        Phase::Search => Arc::new(CrawlExec {
            base,
            crawl: Arc::clone(&distributed.crawl),
            distributed: Some(distributed),
            ..crawl.clone()
        }),
    })
}
