//! What all the operators share as DataFusion execution plans.

use std::any::Any;
use std::fmt::{self, Debug};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{Distribution, EquivalenceProperties, OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput, SpillMetrics,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning};
use datafusion::physical_plan::{InputDistributionRequirements, PlanProperties, SendableRecordBatchStream};
use futures::channel::oneshot;
use futures::future::Shared;
use futures::stream::BoxStream;
use futures::{FutureExt, TryStreamExt};
use itertools::Itertools;

use crate::error::cancelled;
use crate::logical::Details;
use crate::spill::{Held, Spiller};

pub(super) type Batches = BoxStream<'static, Result<datafusion::arrow::array::RecordBatch>>;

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
}

/// A task's result.
pub(super) async fn joined<T: 'static>(task: SpawnedTask<T>) -> Result<T> {
    task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))
}

/// The part of an execution plan that differs from one operator to the next.
pub(super) trait Algorithm: Any + Debug + Send + Sync {
    fn start(self: Arc<Self>, run: Run) -> Result<Batches>;

    /// Whether it reads every input partition, all the way, before it gives its one partition.
    fn gathers(&self) -> bool {
        false
    }

    /// Whether its rows come in the order of its input's.
    fn keeps_order(&self) -> bool {
        false
    }

    /// What `EXPLAIN` adds to the logical node's details.
    fn details(&self) -> Details {
        Vec::new()
    }

    fn distribution(&self) -> Distribution {
        Distribution::UnspecifiedDistribution
    }

    fn ordering(&self) -> Option<OrderingRequirements> {
        None
    }
}

#[derive(Debug)]
pub(super) struct MraExec {
    name: String,
    pub details: Details,
    algorithm: Arc<dyn Algorithm>,
    pub input: Arc<dyn ExecutionPlan>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl MraExec {
    pub fn algorithm<A: Algorithm>(&self) -> Option<Arc<A>> {
        (Arc::clone(&self.algorithm) as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    pub fn plan(
        name: String,
        details: Details,
        algorithm: Arc<dyn Algorithm>,
        input: Arc<dyn ExecutionPlan>,
        schema: SchemaRef,
    ) -> Arc<dyn ExecutionPlan> {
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
            input.boundedness(),
        ));
        Arc::new(Self { name, details, algorithm, input, properties, metrics: ExecutionPlanMetricsSet::new() })
    }
}

impl DisplayAs for MraExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let all = [self.details.clone(), self.algorithm.details()].concat();
        let mut details = all.iter().map(|(name, value)| format!("{name}={value}"));
        match format {
            DisplayFormatType::TreeRender => {
                details.try_for_each(|detail| writeln!(f, "{}", detail.replace('\n', " ")))
            }
            _ if all.is_empty() => f.write_str(&self.name),
            _ => write!(f, "{}: {}", self.name, details.join(", ")),
        }
    }
}

impl ExecutionPlan for MraExec {
    fn name(&self) -> &str {
        &self.name
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![self.algorithm.distribution()])
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![self.algorithm.keeps_order()]
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![self.algorithm.ordering()]
    }

    /// Stages spread their batches over the cores by themselves. A repartition would first pile up
    /// thousands of slices, however large each is.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![self.algorithm.gathers() || self.algorithm.ordering().is_some()]
    }

    /// The expressions are over feature tables, and mean nothing to a rule that works on the input's columns.
    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("{} has one input", self.name) };
        Ok(Self::plan(self.name.clone(), self.details.clone(), Arc::clone(&self.algorithm), input, self.schema()))
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Self::plan(
            self.name.clone(),
            self.details.clone(),
            Arc::clone(&self.algorithm),
            Arc::clone(&self.input),
            self.schema(),
        ))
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
        let batches = Arc::clone(&self.algorithm).start(run)?.map_ok(move |batch| {
            let _alive = &alive;
            batch.record_output(&baseline)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
