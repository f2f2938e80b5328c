//! What an operator has to work with while it runs.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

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
use mra_cube::Threads;
use tokio::runtime::Handle;
use tokio::sync::mpsc::Sender;

use crate::cancel::{Cancellation, cancelled};
use crate::config::{MraOptions, Notices};
use crate::memory::{BatchBuffer, MemoryBudget, Spiller};
use crate::threads::{Permit, ThreadLimit, Work, block_on, block_on_for};

/// A reader that has taken no batch for this long may be waiting for other work.
const READER_PATIENCE: Duration = Duration::from_millis(100);
/// The longest that work which is short of memory holds up the session's new searches, while it waits for the others to end.
const MEMORY_PATIENCE: Duration = Duration::from_secs(10);
const MEMORY_POLL: Duration = Duration::from_millis(5);
/// It gives up once it has waited this often, and found no more memory free than before.
const TURNS_IN_VAIN: usize = 3;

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
    /// The operator's name, for the memory pool.
    pub name: Arc<str>,
    /// Set where it is off the runtime, and may block.
    pub permit: Option<Arc<Permit>>,
}

impl Run {
    /// A new metric of this partition.
    pub fn counter(&self, name: &'static str) -> Count {
        MetricBuilder::new(&self.metrics).counter(name, self.partition)
    }

    pub fn options(&self) -> MraOptions {
        MraOptions::of(self.context.session_config().options())
    }

    /// Tells the user something of the result, if the session has [a listener](crate::on_notice).
    pub fn notify(&self, notice: &str) {
        Notices::send(self.context.session_config(), notice);
    }

    fn spill_metrics(&self) -> &SpillMetrics {
        self.spills.get_or_init(|| SpillMetrics::new(&self.metrics, self.partition))
    }

    pub fn spiller(&self) -> Spiller {
        Spiller::new(&self.context, self.spill_metrics())
    }

    /// That of one of `sharers` that take memory at the same time.
    pub fn budget(&self, sharers: usize) -> MemoryBudget {
        MemoryBudget::new(&self.name, &self.context, sharers)
    }

    pub fn buffer(&self, sharers: usize) -> BatchBuffer {
        BatchBuffer::new(self.spiller(), self.budget(sharers))
    }

    /// Counts `work` towards the operator's time, which all that is off the runtime does already.
    pub fn timed<T>(&self, work: impl FnOnce() -> T) -> T {
        let _timer = self.permit.is_none().then(|| self.baseline.elapsed_compute().timer());
        work()
    }

    /// Runs `work` on a thread where it may block: on this one, if it is such a thread.
    pub fn off_runtime<T: Send + 'static, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        F: FnOnce(&Self) -> Result<T> + Send + 'static,
    {
        let run = self.clone();
        async move { if run.permit.is_some() { work(&run) } else { run.permitted(Work::Batch, work).await } }
    }

    /// Runs `work` on one of a pool of threads, whose others its parallel iterators use.
    pub async fn on_threads<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &Threads) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let work = |run: &Self| {
            let (runtime, cancellation) = (Handle::current(), run.cancellation.clone());
            let threads = Threads::running_in(run.permit.as_ref().map_or(1, |permit| permit.count), move |main| {
                let _runtime = runtime.enter();
                drop(cancellation.interrupting(main))
            })?;
            threads.run(|| work(run, &threads))
        };
        self.clone().permitted(Work::Search, work).await
    }

    /// A task of its own waits for the permit, since the caller may stop polling.
    async fn permitted<T: Send + 'static>(
        self,
        kind: Work,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let task = async move {
            ThreadLimit::of(self.context.session_config()).note_query(&self.context);
            let permit = Permit::new(kind, self.context.session_config()).await;
            let run = Self { permit: Some(Arc::new(permit)), ..self };
            let work = move || {
                let _timer = run.baseline.elapsed_compute().timer();
                run.cancellation.interrupting(|| work(&run))?
            };
            joined(SpawnedTask::spawn_blocking(work)).await?
        };
        joined(SpawnedTask::spawn(task)).await?
    }

    /// Lets the session's other work have its permit during `wait`.
    pub fn lending<T>(&self, wait: impl FnOnce() -> Result<T>) -> Result<T> {
        match &self.permit {
            Some(permit) => permit.lent(&self.cancellation, wait)?,
            None => wait(),
        }
    }

    /// Runs `work`, which needs memory that cannot spill. If that is refused while the session has other searches, it is run again
    /// after them, and so is given the memory of the rows that they have loaded.
    pub fn alone_if_short<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let has_company = |permit: &&Arc<Permit>| permit.has_company() || self.has_other_queries();
        let company = || self.permit.as_ref().filter(has_company);
        let is_short = |outcome: &Result<T>| {
            matches!(outcome.as_ref().map_err(DataFusionError::find_root), Err(DataFusionError::ResourcesExhausted(_)))
        };
        let (mut before, mut outcome) = (company(), work());
        let (mut least, mut in_vain) = (usize::MAX, 0);
        while is_short(&outcome)
            && let Some(permit) = before.take().or_else(company).filter(|_| in_vain < TURNS_IN_VAIN)
        {
            before = self.has_other_queries().then_some(permit);
            outcome = permit.alone(&self.cancellation, MEMORY_PATIENCE, &mut work)?;
            let mut reserved = self.context.memory_pool().reserved();
            if is_short(&outcome) {
                reserved = reserved.min(self.lending(|| self.wait_for_less_than(least.min(reserved)))?);
            }
            (least, in_vain) = (least.min(reserved), in_vain + usize::from(reserved >= least));
        }
        outcome
    }

    fn has_other_queries(&self) -> bool {
        ThreadLimit::of(self.context.session_config()).has_queries_but(&self.context)
    }

    /// Waits for the pool to hold under so many `bytes`, and gives what it holds. Another query holds memory without a permit while
    /// its reader is behind, or between its load and its search. A pool tells nobody when memory is freed, so this polls it.
    fn wait_for_less_than(&self, bytes: usize) -> Result<usize> {
        let (start, pool) = (Instant::now(), self.context.memory_pool());
        while pool.reserved() >= bytes && self.has_other_queries() && start.elapsed() < MEMORY_PATIENCE {
            self.cancellation.check()?;
            std::thread::sleep(MEMORY_POLL);
        }
        Ok(pool.reserved())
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

    /// If the reader keeps it waiting, `run` lends its permit.
    pub fn blocking_send(&self, batch: RecordBatch, run: &Run) -> Result<()> {
        let mut sent = std::pin::pin!(self.send(batch));
        block_on_for(sent.as_mut(), Some(READER_PATIENCE)).unwrap_or_else(|| run.lending(|| block_on(sent)))
    }
}

/// Waits for a task, and passes its panic on.
pub(crate) async fn joined<T: 'static>(task: SpawnedTask<T>) -> Result<T> {
    task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))
}
