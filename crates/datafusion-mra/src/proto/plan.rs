//! What a worker needs in order to plan an operator as the coordinator did.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, not_impl_err};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;

use super::convert::{Context, Proto, convert, malformed, one_of, pairs, via};
use crate::logical::{Operator, Represent};
use crate::physical::{Base, CompiledCrawl, CrawlExec, Exec, PartitionByRegionExec, Phase, RouteToRegionsExec};
use crate::physical::{plan_operator, plan_phase};

/// A logical operator, and the schema that it makes.
type Step = (Operator, SchemaRef);

#[derive(Clone)]
pub(crate) enum Definition {
    Operator(Box<Step>),
    /// With the schema of the table: a crawl, what is fused into it, and which phase it is among how many parts.
    Crawl(SchemaRef, Vec<Step>, Option<(Phase, usize)>),
    /// The two halves of `represent`, each with the schema of the slices.
    RouteToRegions(Represent, SchemaRef),
    PartitionByRegion(Represent, SchemaRef),
}

one_of!(Definition {
    Operator(step: Box<Step>),
    Crawl(table: SchemaRef, steps: Vec<Step>, phase: Option<(Phase, usize)>),
    RouteToRegions(node: Represent, slices: SchemaRef),
    PartitionByRegion(node: Represent, slices: SchemaRef),
});
one_of!(Phase { Scan, Survey, Scatter, Search });
via!(DateTime<Utc> => String, |time| time.to_rfc3339(), |text| text.parse().ok());

impl Definition {
    /// Fails for an operator that cannot leave its session.
    pub fn of(exec: Exec) -> Result<Self> {
        let schema = Arc::clone(&exec.base().schema);
        let of_crawl = |crawl: &CompiledCrawl, fused: Vec<Step>, phase| {
            let steps = [vec![(crawl.node.clone().into(), Arc::clone(&crawl.schema))], fused].concat();
            Ok(Self::Crawl(Arc::clone(&crawl.input), steps, phase))
        };
        let operator = match exec {
            Exec::Materialize(_) => return not_impl_err!("Materialize runs only where it was planned"),
            Exec::Share(_) => return not_impl_err!("Share runs only where it was planned"),
            Exec::Crawl(CrawlExec { crawl, top_k, distributed, .. }) => {
                let fused = top_k.iter().flat_map(|top_k| {
                    let stages = top_k.stages.iter().map(|stage| (stage.operator.clone(), Arc::clone(&stage.schema)));
                    stages.chain([(top_k.top.clone().into(), Arc::clone(&schema))])
                });
                return of_crawl(
                    crawl,
                    fused.collect(),
                    distributed.as_ref().map(|crawl| (Phase::Search, crawl.parts())),
                );
            }
            Exec::CrawlScan(exec) => {
                return of_crawl(&exec.distributed.crawl, Vec::new(), Some((Phase::Scan, exec.distributed.parts())));
            }
            Exec::CrawlSurvey(exec) => {
                return of_crawl(&exec.distributed.crawl, Vec::new(), Some((Phase::Survey, exec.distributed.parts())));
            }
            Exec::CrawlScatter(exec) => {
                return of_crawl(&exec.distributed.crawl, Vec::new(), Some((Phase::Scatter, exec.distributed.parts())));
            }
            Exec::PartitionByRegion(exec) => return Ok(Self::PartitionByRegion(exec.node.clone(), schema)),
            Exec::RouteToRegions(exec) => return Ok(Self::RouteToRegions(exec.node.clone(), Arc::clone(&exec.slices))),
            Exec::Declare(exec) => exec.node.clone().into(),
            Exec::Flatten(exec) => exec.node.clone().into(),
            Exec::GroupTotal(exec) => exec.node.clone().into(),
            Exec::PartialSums(exec) => exec.node.clone().into(),
            Exec::Population(exec) => exec.node.clone().into(),
            Exec::Redundancy(exec) => exec.node.clone().into(),
            Exec::RegionKey(exec) => exec.node.clone().into(),
            Exec::Relation(exec) => exec.node.clone().into(),
            Exec::ExplainChange(exec) => exec.node.clone().into(),
            Exec::Incidents(exec) => exec.node.clone().into(),
            Exec::RootCauses(exec) => exec.node.clone().into(),
            Exec::SliceInternal(exec) => exec.node.clone().into(),
            Exec::SliceProject(exec) => exec.node.clone().into(),
            Exec::SliceSelect(exec) => exec.node.clone().into(),
            Exec::SliceTransform(exec) => exec.node.clone().into(),
        };
        Ok(Self::Operator(Box::new((operator, schema))))
    }

    pub fn plan(self, input: Arc<dyn ExecutionPlan>, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let step = |input, (operator, schema): Step| plan_operator(&operator, input, schema, session);
        match self {
            Self::Operator(only) => step(input, *only),
            Self::Crawl(_, steps, None) => steps.into_iter().try_fold(input, step),
            Self::Crawl(table, steps, Some(phase)) => {
                let whole = steps.into_iter().try_fold(Arc::new(EmptyExec::new(table)) as _, step)?;
                plan_phase(whole.downcast_ref().ok_or_else(malformed)?, phase, input, session)
            }
            Self::RouteToRegions(node, slices) => Ok(Arc::new(RouteToRegionsExec::new(node, input, slices, session)?)),
            Self::PartitionByRegion(node, slices) => {
                Ok(Arc::new(PartitionByRegionExec { base: Base::new(input, slices, session), node }))
            }
        }
    }
}
