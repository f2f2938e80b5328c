//! What each execution plan is made from. A recipe is plain data, so it can make the same plan on a worker.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_plan::ExecutionPlan;

use super::crawl::{Contest, Crawling, Phase, Search, Spread};
use super::partition_by_region::PartitionByRegion;
use super::plan::{Algorithm, Core, MraExec};
use super::route::Route;
use super::share::SharedRows;
use super::slice_internal::Internal;
use super::slice_select::{Selection, Test};
use super::slice_transform::Transformation;
use super::stage::{Stage, Staged};
use crate::error::Within;
use crate::logical::{Crawl, Operation, Operator, Represent, TopK};

#[derive(Clone, Debug)]
pub(crate) enum Recipe {
    /// Of `represent`, only the second half.
    Operator(Operator),
    /// The first half of a `represent` that gives slices of this schema.
    Route(Represent, SchemaRef),
    Crawl(Box<CrawlRecipe>),
}

#[derive(Clone, Debug)]
pub(crate) struct CrawlRecipe {
    pub crawl: Crawl,
    pub table: SchemaRef,
    /// What the search makes.
    pub slices: SchemaRef,
    /// What a top-k search also runs: stages, each with the schema that it makes, and then the ranking.
    pub stages: Vec<(Operator, SchemaRef)>,
    pub top: Option<TopK>,
    /// On a cluster: which phase this is, and among how many parts the work is divided.
    pub phase: Option<(Phase, usize)>,
}

impl Recipe {
    pub fn plan(
        self,
        input: Arc<dyn ExecutionPlan>,
        schema: SchemaRef,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut core = match &self {
            Self::Operator(operator) => core(operator, &input.schema(), session)?,
            Self::Route(represent, slices) => {
                let (route, _) = Route::new(represent, &input.schema(), slices)?;
                Core::new("RouteToRegionsExec", Vec::new(), Arc::new(Staged(Arc::new(route))))
            }
            Self::Crawl(crawl) => crawl.core(session)?,
        };
        core.recipe = Some(self);
        core.has_memory_limit = matches!(session.runtime_env().memory_pool.memory_limit(), MemoryLimit::Finite(_));
        Ok(MraExec::plan(core, input, schema))
    }

    pub fn of(plan: &dyn ExecutionPlan) -> Option<&Self> {
        plan.downcast_ref::<MraExec>()?.core.recipe.as_ref()
    }
}

/// Whether it maps each batch by itself.
pub(crate) fn is_stage(operator: &Operator) -> bool {
    use Operator::*;
    matches!(
        operator,
        Flatten(_)
            | RegionKey(_)
            | Relation(_)
            | SliceInternal(_)
            | SliceProject(_)
            | SliceSelect(_)
            | SliceTransform(_)
    )
}

fn stage(operator: &Operator, input: &SchemaRef, session: &dyn Session) -> Result<Arc<dyn Stage>> {
    Ok(match operator {
        Operator::Flatten(flatten) => Arc::new(flatten.clone()),
        Operator::RegionKey(key) => Arc::new(key.clone()),
        Operator::Relation(relation) => Arc::new(relation.clone()),
        Operator::SliceInternal(internal) => Arc::new(Internal::new(internal, session)?),
        Operator::SliceProject(project) => Arc::new(project.clone()),
        Operator::SliceSelect(select) => Arc::new(Selection::new(select, session, input).within("predicates")?),
        Operator::SliceTransform(transform) => Arc::new(Transformation::new(transform, session)?),
        other => return internal_err!("{} is not a stage", other.operation().name()),
    })
}

fn core(operator: &Operator, input: &SchemaRef, session: &dyn Session) -> Result<Core> {
    let operation = operator.operation();
    let algorithm: Arc<dyn Algorithm> = match operator {
        Operator::Declare(declare) => Arc::new(declare.clone()),
        Operator::Materialize(materialize) => Arc::new(materialize.clone()),
        Operator::Population(population) => Arc::new(population.clone()),
        Operator::Redundancy(redundancy) => Arc::new(redundancy.clone()),
        Operator::RootCauses(causes) => Arc::new(causes.clone()),
        Operator::Share(_) => Arc::new(SharedRows::default()),
        Operator::Represent(represent) => {
            let partition = Arc::new(PartitionByRegion(represent.clone()));
            return Ok(Core::new("PartitionByRegionExec", operation.details(), partition));
        }
        Operator::CreateRelationSpace(_) => {
            return plan_err!("MRA needs its optimizer rules to run; set datafusion.optimizer.max_passes to 1 or more");
        }
        other => Arc::new(Staged(stage(other, input, session)?)),
    };
    Ok(Core::new(format!("{}Exec", operation.name()), operation.details(), algorithm))
}

impl CrawlRecipe {
    fn core(&self, session: &dyn Session) -> Result<Core> {
        let search = || Search::new(&self.crawl, session, &self.table, &self.slices);
        let (mut details, mut stages, mut schema) = (self.crawl.details(), Vec::new(), &self.slices);
        for (operator, made) in &self.stages {
            details.extend(operator.operation().details());
            stages.push((stage(operator, std::mem::replace(&mut schema, made), session)?, Arc::clone(made)));
        }
        details.extend(self.top.iter().flat_map(TopK::details));
        let contest = |top: &TopK| {
            Result::<_>::Ok(Contest { top: top.clone(), stages, score: Test::new(&top.score, session, schema)? })
        };
        let crawling = Crawling { search: Arc::new(search()?), contest: self.top.as_ref().map(contest).transpose()? };
        let Some((phase, parts)) = self.phase else { return Ok(Core::new("CrawlExec", details, Arc::new(crawling))) };
        details.retain(|_| phase == Phase::Search);
        Ok(Core::new(phase.name(), details, Arc::new(Spread::new(phase, parts, crawling, search()?)?)))
    }
}
