//! What an operator has to work with while it runs.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, SpillMetrics,
};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc::Sender;

use crate::cancel::{Cancellation, cancelled};
use crate::config::MraOptions;
use crate::memory::{BatchBuffer, Spiller};

pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// One execution of one output partition.
#[derive(Clone)]
pub(crate) struct Run {
    pub input: Arc<dyn ExecutionPlan>,
    pub schema: SchemaRef,
    pub partition: usize,
    pub context: Arc<TaskContext>,
    pub metrics: ExecutionPlanMetricsSet,
    pub baseline: BaselineMetrics,
    /// Made on first use, so that only operators that can spill report it.
    pub spills: Arc<OnceLock<SpillMetrics>>,
    /// Set once the output stream is dropped.
    pub cancellation: Cancellation,
}

impl Run {
    /// A new metric of this partition.
    pub fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.metrics).counter(name, self.partition)
    }

    pub fn options(&self) -> MraOptions {
        MraOptions::of(self.context.session_config().options())
    }

    fn spill_metrics(&self) -> &SpillMetrics {
        self.spills.get_or_init(|| SpillMetrics::new(&self.metrics, self.partition))
    }

    pub fn spiller(&self) -> Spiller {
        Spiller::new(&self.context, self.spill_metrics())
    }

    pub fn buffer(&self, operator: &str) -> BatchBuffer {
        BatchBuffer::new(operator, &self.context, self.spill_metrics())
    }

    /// The input's partition of the same number.
    pub fn input_stream(&self) -> Result<SendableRecordBatchStream> {
        self.input.execute(self.partition, Arc::clone(&self.context))
    }

    /// The batches that `work` sends. It is a task of its own, which starts when the first is asked for.
    pub fn spawn<F>(self, work: impl FnOnce(Arc<Self>, BatchSender) -> F) -> Batches
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let capacity = self.context.session_config().target_partitions();
        let mut builder = RecordBatchReceiverStreamBuilder::new(Arc::clone(&self.schema), capacity);
        let work = work(Arc::new(self), BatchSender(builder.tx()));
        let start = async move {
            builder.spawn(work);
            builder.build()
        };
        futures::stream::once(start).flatten().boxed()
    }
}

/// Where [spawned](Run::spawn) work puts its batches. Sending fails once nobody reads them.
pub(crate) struct BatchSender(Sender<Result<RecordBatch>>);

impl BatchSender {
    pub async fn send(&self, batch: RecordBatch) -> Result<()> {
        self.0.send(Ok(batch)).await.map_err(|_| cancelled())
    }

    pub fn blocking_send(&self, batch: RecordBatch) -> Result<()> {
        self.0.blocking_send(Ok(batch)).map_err(|_| cancelled())
    }
}

/// Runs `work` off the async runtime.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    joined(SpawnedTask::spawn_blocking(work)).await?
}

/// Waits for a task, and passes its panic on.
pub(crate) async fn joined<T: 'static>(task: SpawnedTask<T>) -> Result<T> {
    task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))
}
