//! What all the operators share as DataFusion execution plans.

use std::fmt::{self, Debug};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{Distribution, EquivalenceProperties, OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput, SpillMetrics,
};
use datafusion::physical_plan::stream::{RecordBatchReceiverStreamBuilder, RecordBatchStreamAdapter};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning};
use datafusion::physical_plan::{InputDistributionRequirements, PlanProperties, SendableRecordBatchStream};
use futures::channel::oneshot;
use futures::future::Shared;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use itertools::Itertools;
use tokio::sync::mpsc::Sender;

use super::recipe::Recipe;
use crate::error::cancelled;
use crate::logical::Details;
use crate::spill::{Held, Spiller};

pub(super) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// One execution of one output partition.
#[derive(Clone)]
pub(super) struct Run {
    pub input: Arc<dyn ExecutionPlan>,
    pub schema: SchemaRef,
    pub partition: usize,
    pub context: Arc<TaskContext>,
    pub metrics: ExecutionPlanMetricsSet,
    pub baseline: BaselineMetrics,
    /// Made on first use, so that only operators that can spill report it.
    pub spills: Arc<OnceLock<SpillMetrics>>,
    /// Set once the stream is dropped, for work on other threads to see.
    pub is_cancelled: Arc<AtomicBool>,
    pub dropped: Dropped,
}

/// Ready once the stream is dropped, for work that waits and so cannot watch a flag.
pub(crate) type Dropped = Shared<oneshot::Receiver<()>>;

struct CancelOnDrop {
    is_cancelled: Arc<AtomicBool>,
    _wakes: oneshot::Sender<()>,
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }
}

impl Run {
    pub fn check_cancelled(&self) -> Result<()> {
        if self.is_cancelled.load(Ordering::Relaxed) { Err(cancelled()) } else { Ok(()) }
    }

    fn spill_metrics(&self) -> &SpillMetrics {
        self.spills.get_or_init(|| SpillMetrics::new(&self.metrics, self.partition))
    }

    pub fn spiller(&self) -> Spiller {
        Spiller::new(&self.context, self.spill_metrics())
    }

    pub fn held(&self, operator: &str) -> Held {
        Held::new(operator, &self.context, self.spill_metrics())
    }

    /// The input's partition of the same number.
    pub fn input_stream(&self) -> Result<SendableRecordBatchStream> {
        self.input.execute(self.partition, Arc::clone(&self.context))
    }

    /// The batches that `work` sends. It is a task of its own, which starts when the first is asked for.
    pub fn spawn<F>(self, work: impl FnOnce(Arc<Self>, Outlet) -> F) -> Batches
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let capacity = self.context.session_config().target_partitions();
        let mut builder = RecordBatchReceiverStreamBuilder::new(Arc::clone(&self.schema), capacity);
        let work = work(Arc::new(self), Outlet(builder.tx()));
        let start = async move {
            builder.spawn(work);
            builder.build()
        };
        futures::stream::once(start).flatten().boxed()
    }
}

/// Where [spawned](Run::spawn) work puts its batches. Sending fails once nobody reads them.
pub(super) struct Outlet(Sender<Result<RecordBatch>>);

impl Outlet {
    pub async fn send(&self, batch: RecordBatch) -> Result<()> {
        self.0.send(Ok(batch)).await.map_err(|_| cancelled())
    }

    pub fn blocking_send(&self, batch: RecordBatch) -> Result<()> {
        self.0.blocking_send(Ok(batch)).map_err(|_| cancelled())
    }
}

/// A task's result.
pub(super) async fn joined<T: 'static>(task: SpawnedTask<T>) -> Result<T> {
    task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))
}

/// The part of an execution plan that differs from one operator to the next.
pub(super) trait Algorithm: Debug + Send + Sync {
    fn start(self: Arc<Self>, run: Run) -> Result<Batches>;

    /// Whether it reads every input partition, all the way, before it gives its one partition.
    fn gathers(&self) -> bool {
        false
    }

    /// Whether its rows come in the order of its input's.
    fn keeps_order(&self) -> bool {
        false
    }

    /// Forgets what it has kept from an earlier run.
    fn reset(&self) {}

    /// What `EXPLAIN` adds to the logical node's details.
    fn details(&self) -> Details {
        Vec::new()
    }

    fn boundedness(&self, input: Boundedness) -> Boundedness {
        input
    }

    fn distribution(&self) -> Distribution {
        Distribution::UnspecifiedDistribution
    }

    fn ordering(&self) -> Option<OrderingRequirements> {
        None
    }
}

/// What an operator keeps when its input is replaced.
#[derive(Debug)]
pub(crate) struct Core {
    name: String,
    details: Details,
    algorithm: Arc<dyn Algorithm>,
    /// How to make it again. `None` for one that belongs to the session that planned it.
    pub recipe: Option<Recipe>,
    /// The recipe as bytes, once it is known to be going to a worker.
    pub encoded: OnceLock<Vec<u8>>,
    /// Whether the session that planned it has one.
    pub has_memory_limit: bool,
}

impl Core {
    pub(super) fn new(name: impl Into<String>, details: Details, algorithm: Arc<dyn Algorithm>) -> Self {
        Self { name: name.into(), details, algorithm, recipe: None, encoded: OnceLock::new(), has_memory_limit: false }
    }
}

#[derive(Debug)]
pub(crate) struct MraExec {
    pub core: Arc<Core>,
    pub input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl MraExec {
    pub fn plan(
        core: impl Into<Arc<Core>>,
        input: Arc<dyn ExecutionPlan>,
        schema: SchemaRef,
    ) -> Arc<dyn ExecutionPlan> {
        let core: Arc<Core> = core.into();
        let algorithm = &core.algorithm;
        let (partitions, emission) = match algorithm.gathers() {
            true => (1, EmissionType::Final),
            false => (input.output_partitioning().partition_count(), input.pipeline_behavior()),
        };
        let partitioning = Partitioning::UnknownPartitioning(partitions);
        let is_same = input
            .schema()
            .fields()
            .iter()
            .map(|field| field.name())
            .eq(schema.fields().iter().map(|field| field.name()));
        let order = input.output_ordering().filter(|_| algorithm.keeps_order() && is_same).cloned();
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new_with_orderings(schema, order),
            partitioning,
            emission,
            algorithm.boundedness(input.boundedness()),
        ));
        Arc::new(Self { core, input, properties, metrics: ExecutionPlanMetricsSet::new() })
    }
}

impl DisplayAs for MraExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let all = [self.core.details.clone(), self.core.algorithm.details()].concat();
        let mut details = all.iter().map(|(name, value)| format!("{name}={value}"));
        match format {
            DisplayFormatType::TreeRender => {
                details.try_for_each(|detail| writeln!(f, "{}", detail.replace('\n', " ")))
            }
            _ if all.is_empty() => f.write_str(&self.core.name),
            _ => write!(f, "{}: {}", self.core.name, details.join(", ")),
        }
    }
}

impl ExecutionPlan for MraExec {
    fn name(&self) -> &str {
        &self.core.name
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![self.core.algorithm.distribution()])
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![self.core.algorithm.keeps_order()]
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![self.core.algorithm.ordering()]
    }

    /// Stages spread their batches over the cores by themselves. A repartition would first pile up
    /// thousands of slices, however large each is.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![self.core.algorithm.gathers() || self.core.algorithm.ordering().is_some()]
    }

    /// The expressions are over feature tables, and mean nothing to a rule that works on the input's columns.
    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else {
            return internal_err!("{} has one input", self.core.name);
        };
        Ok(Self::plan(Arc::clone(&self.core), input, self.schema()))
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        self.core.algorithm.reset();
        Ok(Self::plan(Arc::clone(&self.core), Arc::clone(&self.input), self.schema()))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, metrics) = (self.schema(), self.metrics.clone());
        let baseline = BaselineMetrics::new(&metrics, partition);
        let (wakes, dropped) = oneshot::channel();
        let run = Run {
            input: Arc::clone(&self.input),
            schema,
            partition,
            context,
            metrics,
            baseline: baseline.clone(),
            spills: Arc::default(),
            is_cancelled: Arc::default(),
            dropped: dropped.shared(),
        };
        let alive = CancelOnDrop { is_cancelled: Arc::clone(&run.is_cancelled), _wakes: wakes };
        let batches = Arc::clone(&self.core.algorithm).start(run)?.map_ok(move |batch| {
            let _alive = &alive;
            batch.record_output(&baseline)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
