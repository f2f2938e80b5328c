//! What all the operators share as DataFusion execution plans. Each has one input.

use std::fmt::{self, Debug};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_expr::{Distribution, EquivalenceProperties, OrderingRequirements};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning};
use datafusion::physical_plan::{PlanProperties, SendableRecordBatchStream};
use futures::TryStreamExt;
use itertools::Itertools;
use tokio::sync::OnceCell;

use super::run::{Batches, Run};
use crate::cancel::Cancellation;
use crate::logical::Details;

/// The part of an execution plan that differs from one operator to the next.
pub(crate) trait UnaryExec: Debug + Send + Sync {
    fn start(self: Arc<Self>, run: Run) -> Result<Batches>;

    /// What `EXPLAIN` shows after the name.
    fn details(&self) -> Details {
        Vec::new()
    }

    /// Whether it reads every input partition to its end before it gives its one partition.
    fn gathers(&self) -> bool {
        false
    }

    /// Whether its rows come in the order of its input's.
    fn keeps_order(&self) -> bool {
        false
    }

    /// Forgets what it has kept from an earlier run.
    fn reset(&self) {}

    fn output_boundedness(&self, input: Boundedness) -> Boundedness {
        input
    }

    fn input_distribution(&self) -> Distribution {
        Distribution::UnspecifiedDistribution
    }

    fn input_ordering(&self) -> Option<OrderingRequirements> {
        None
    }
}

/// The fields that every operator has, as its `base`.
#[derive(Clone, Debug)]
pub(crate) struct Base {
    pub input: Arc<dyn ExecutionPlan>,
    pub schema: SchemaRef,
    pub metrics: ExecutionPlanMetricsSet,
    /// The operator as bytes, once it is known to be going to a worker.
    pub encoded: Arc<OnceLock<Vec<u8>>>,
    /// The memory limit of the session that planned it, over its partitions.
    pub memory_per_partition: usize,
    /// What all the partitions read in place of the input, once the first has started.
    pub rewritten_input: Arc<OnceCell<Arc<dyn ExecutionPlan>>>,
    properties: OnceLock<Arc<PlanProperties>>,
}

impl Base {
    pub fn new(input: Arc<dyn ExecutionPlan>, schema: SchemaRef, session: &dyn Session) -> Self {
        let memory_per_partition = match session.runtime_env().memory_pool.memory_limit() {
            MemoryLimit::Finite(bytes) => bytes / session.config().target_partitions(),
            _ => usize::MAX,
        };
        Self {
            input,
            schema,
            memory_per_partition,
            metrics: Default::default(),
            encoded: Arc::default(),
            rewritten_input: Arc::default(),
            properties: OnceLock::new(),
        }
    }

    pub(super) fn with_input(&self, input: Arc<dyn ExecutionPlan>) -> Self {
        let (metrics, rewritten_input, properties) = Default::default();
        Self { input, metrics, rewritten_input, properties, ..self.clone() }
    }

    pub(super) fn properties(&self, exec: &dyn UnaryExec) -> &Arc<PlanProperties> {
        let Self { input, schema, .. } = self;
        self.properties.get_or_init(|| {
            let (partitions, emission) = match exec.gathers() {
                true => (1, EmissionType::Final),
                false => (input.output_partitioning().partition_count(), input.pipeline_behavior()),
            };
            let names = |schema: &SchemaRef| schema.fields().iter().map(|field| field.name().clone()).collect_vec();
            let order =
                input.output_ordering().filter(|_| exec.keeps_order() && names(&input.schema()) == names(schema));
            Arc::new(PlanProperties::new(
                EquivalenceProperties::new_with_orderings(Arc::clone(schema), order.cloned()),
                Partitioning::UnknownPartitioning(partitions),
                emission,
                exec.output_boundedness(input.boundedness()),
            ))
        })
    }

    pub(super) fn execute(
        &self,
        (exec, name): (Arc<dyn UnaryExec>, &str),
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (baseline, (cancellation, guard)) = (BaselineMetrics::new(&self.metrics, partition), Cancellation::new());
        let run = Run {
            input: Arc::clone(&self.input),
            schema: Arc::clone(&self.schema),
            partition,
            context,
            metrics: self.metrics.clone(),
            baseline: baseline.clone(),
            spills: Arc::default(),
            cancellation,
            name: name.into(),
            permit: None,
        };
        let batches = exec.start(run)?.map_ok(move |batch| {
            let _dropped_with_the_stream = &guard;
            batch.record_output(&baseline)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches)))
    }
}

pub(super) fn display(name: &str, details: Details, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
    let mut each = details.iter().map(|(name, value)| format!("{name}={value}"));
    match format {
        DisplayFormatType::TreeRender => each.try_for_each(|detail| writeln!(f, "{}", detail.replace('\n', " "))),
        _ if details.is_empty() => f.write_str(name),
        _ => write!(f, "{name}: {}", each.join(", ")),
    }
}
