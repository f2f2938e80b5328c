//! Sharing DataFusion's memory pool, and going to disk when it is full.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::{SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use crate::error::Within;

pub(crate) const ONE_SLICE: &str =
    "one slice is larger than the memory pool allows; raise datafusion.runtime.memory_limit";

pub(crate) const ALL_UNITS: &str =
    "the totals of a test's units are larger than the memory pool allows; raise datafusion.runtime.memory_limit";

pub(crate) const SPILLING: &str = "the query needs more than datafusion.runtime.memory_limit, \
                        and could not spill to datafusion.runtime.temp_directory";

/// The bytes for each of `sharers` in half of the pool, if that has a known limit.
pub(crate) fn share_of_half(context: &TaskContext, sharers: usize) -> Option<usize> {
    let MemoryLimit::Finite(bytes) = context.memory_pool().memory_limit() else { return None };
    Some(bytes / 2 / sharers.max(1))
}

/// Counts a few `bytes` that are held in any case, if the pool has room. Once it is overdrawn, it refuses every other
/// operator's next request, even one for no bytes.
pub(crate) fn count_if_room(reservation: &MemoryReservation, bytes: usize) {
    let _ = reservation.try_resize(bytes);
}

/// A reservation for an operator that can spill.
#[derive(Debug)]
pub(crate) struct MemoryBudget {
    pub reservation: MemoryReservation,
    pool: Arc<dyn MemoryPool>,
    most: usize,
    /// It grows only while all the pool's users together stay under this.
    most_in_all: usize,
}

impl MemoryBudget {
    /// The operator's `sharers` take half of the pool at most, since the operators above it run at the same time. They leave the
    /// pool's last quarter to what cannot spill, in any query.
    pub fn new(name: &str, context: &TaskContext, sharers: usize) -> Self {
        let pool = Arc::clone(context.memory_pool());
        let reservation = MemoryConsumer::new(name).with_can_spill(true).register(&pool);
        let most_in_all = share_of_half(context, 2).map_or(usize::MAX, |quarter| 3 * quarter);
        Self { reservation, pool, most: share_of_half(context, sharers).unwrap_or(usize::MAX), most_in_all }
    }

    /// The same for rows that have spilled already, and so may have that last quarter too.
    pub fn with_reserve(self) -> Self {
        Self { most_in_all: usize::MAX, ..self }
    }

    /// Reserves `bytes` in all, if they are to be had.
    pub fn grants(&self, bytes: usize) -> bool {
        let more = bytes.saturating_sub(self.reservation.size());
        let is_within =
            bytes <= self.most && (more == 0 || self.pool.reserved().saturating_add(more) <= self.most_in_all);
        is_within && self.reservation.try_resize(bytes).is_ok()
    }
}

/// Appends a batch, or with `None` ends the file. DataFusion does not export the type that this wraps.
type Append = Box<dyn FnMut(Option<&RecordBatch>) -> Result<Option<Arc<dyn SpillFile>>> + Send>;

/// Writes a temporary file, which is made for the first batch and has its schema.
pub(crate) struct Spiller {
    context: Arc<TaskContext>,
    metrics: SpillMetrics,
    open: Option<(SpillManager, Append)>,
}

/// A temporary file, which is removed with its last copy.
#[derive(Clone)]
pub(crate) struct Spilled {
    manager: SpillManager,
    file: Arc<dyn SpillFile>,
}

impl Spiller {
    pub fn new(context: &Arc<TaskContext>, metrics: &SpillMetrics) -> Self {
        Self { context: Arc::clone(context), metrics: metrics.clone(), open: None }
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let (_, append) = match self.open.take() {
            Some(open) => self.open.insert(open),
            None => self.open.insert(self.create(batch.schema()).within(SPILLING)?),
        };
        append(Some(batch)).map(drop).within(SPILLING)
    }

    fn create(&self, schema: SchemaRef) -> Result<(SpillManager, Append)> {
        let manager = SpillManager::new(self.context.runtime_env(), self.metrics.clone(), schema)
            .with_compression_type(self.context.session_config().spill_compression());
        let mut file = manager.create_in_progress_file("spilling")?;
        let append = move |batch: Option<&RecordBatch>| match batch {
            Some(batch) => file.append_batch(batch).map(|_| None),
            None => file.finish(),
        };
        Ok((manager, Box::new(append)))
    }

    /// `None` if nothing has been written since the last call.
    pub fn finish(&mut self) -> Result<Option<Spilled>> {
        let Some((manager, mut append)) = self.open.take() else { return Ok(None) };
        Ok(append(None).within(SPILLING)?.map(|file| Spilled { manager, file }))
    }
}

/// The batches of some files, in their order.
pub(crate) fn read_all(files: Vec<Spilled>) -> BoxStream<'static, Result<RecordBatch>> {
    stream::iter(files)
        .map(|Spilled { manager, file }| manager.read_spill_as_stream_unbuffered(file, None))
        .try_flatten()
        .boxed()
}

/// Collects batches that must wait, in memory for as long as they fit.
pub(crate) struct BatchBuffer {
    /// Holds the batches that came before those in memory.
    spiller: Spiller,
    batches: Vec<RecordBatch>,
    rows: usize,
    budget: MemoryBudget,
}

impl BatchBuffer {
    pub fn new(spiller: Spiller, budget: MemoryBudget) -> Self {
        Self { spiller, batches: Vec::new(), rows: 0, budget }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let bytes = self.budget.reservation.size() + get_record_batch_memory_size(&batch);
        self.rows += batch.num_rows();
        self.batches.push(batch);
        if self.budget.grants(bytes) { Ok(()) } else { self.spill() }
    }

    pub fn spill(&mut self) -> Result<()> {
        self.batches.drain(..).try_for_each(|batch| self.spiller.write(&batch))?;
        self.budget.reservation.free();
        Ok(())
    }

    pub fn finish(mut self) -> Result<BufferedBatches> {
        // These can no longer spill. A fair pool would keep a whole share for them if they claimed to.
        let reservation =
            MemoryConsumer::new(self.budget.reservation.consumer().name()).register(self.spiller.context.memory_pool());
        reservation.grow(self.budget.reservation.free());
        Ok(BufferedBatches { file: self.spiller.finish()?, batches: self.batches, reservation: Arc::new(reservation) })
    }
}

/// Batches that can be read any number of times. They count against the pool until the last reader ends.
pub(crate) struct BufferedBatches {
    file: Option<Spilled>,
    batches: Vec<RecordBatch>,
    reservation: Arc<MemoryReservation>,
}

impl BufferedBatches {
    pub fn read(&self) -> BoxStream<'static, Result<RecordBatch>> {
        let reservation = Arc::clone(&self.reservation);
        let in_memory = stream::iter(self.batches.clone()).map(move |batch| {
            let _reserved = &reservation;
            Ok(batch)
        });
        read_all(Vec::from_iter(self.file.clone())).chain(in_memory).boxed()
    }
}

impl std::fmt::Debug for BufferedBatches {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("BufferedBatches").field("reservation", &self.reservation).finish_non_exhaustive()
    }
}
