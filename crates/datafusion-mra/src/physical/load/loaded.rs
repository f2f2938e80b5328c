//! The loop that codes rows and merges them, and what it does when the memory pool is full.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{BATCH_BYTES, Cube, InputRows, Loader, Spec, Threads, array_bytes, compact};

use crate::memory::{MemoryBudget, Spiller, count_if_room};
use crate::physical::batch::numbered;
use crate::physical::run::{Run, joined};
use crate::physical::size::{batch_bytes, cut, halved};

/// What can be loaded.
pub(crate) enum Batch {
    Rows(InputRows),
    /// Partial aggregates that were spilled or sent, followed by the operands.
    Partials(Vec<ArrayRef>),
}

/// What becomes of the loaded rows when no more fit.
pub(crate) trait WhenFull: Send + 'static {
    /// With this many rows it is full even if more would fit.
    fn most_rows(&self) -> usize {
        usize::MAX
    }

    /// Returns whether loading goes on. It may block.
    fn make_room(&mut self, loaded: &mut Loaded, run: &Run) -> Result<bool>;
}

/// Merges duplicate rows, and if that frees too little, writes them to disk.
impl WhenFull for Spiller {
    fn make_room(&mut self, loaded: &mut Loaded, run: &Run) -> Result<bool> {
        if loaded.shrinks() { Ok(true) } else { loaded.spill(self, run).map(|()| true) }
    }
}

/// Merges duplicate rows, and if that frees too little, gives up.
#[derive(Default)]
pub(crate) struct Stop {
    pub has_stopped: bool,
}

impl WhenFull for Stop {
    fn make_room(&mut self, loaded: &mut Loaded, _run: &Run) -> Result<bool> {
        self.has_stopped = !loaded.shrinks();
        Ok(!self.has_stopped)
    }
}

/// Rows that are coded and in memory, and the memory that is reserved for them.
pub(crate) struct Loaded {
    pub loader: Loader,
    /// If they are given, these code the columns of partial aggregates side by side.
    pub threads: Option<Threads>,
    spec: Spec,
    /// For each batch, the columns that the accumulators read. Empty unless rows are tracked.
    operands: Vec<Vec<ArrayRef>>,
    operand_bytes: usize,
    budget: MemoryBudget,
    batch_size: usize,
}

/// What is left of some [`Loaded`] beside their cube.
pub(crate) struct Remains {
    /// For each batch, the columns that the accumulators read.
    pub operands: Vec<Vec<ArrayRef>>,
    /// The memory of the cube and its search.
    pub budgets: Vec<MemoryBudget>,
}

impl Loaded {
    pub fn new(spec: Spec, budget: MemoryBudget, run: &Run) -> Self {
        let (loader, batch_size) = (Loader::new(&spec), run.context.session_config().batch_size());
        Self { loader, threads: None, spec, operands: Vec::new(), operand_bytes: 0, budget, batch_size }
    }

    /// Loads `input` to its end, unless `when_full` stops it.
    pub async fn load<W: WhenFull>(
        mut self,
        mut input: impl Stream<Item = Result<Batch>> + Unpin,
        mut when_full: W,
        run: &Run,
    ) -> Result<(Self, W)> {
        let mut goes_on = true;
        while goes_on && let Some(batch) = input.try_next().await? {
            run.cancellation.check()?;
            run.timed(|| self.push(batch))?;
            if self.loader.rows() >= when_full.most_rows() || !self.fits() {
                let make_room =
                    move |run: &Run| when_full.make_room(&mut self, run).map(|more| (self, when_full, more));
                (self, when_full, goes_on) = run.off_runtime(make_room).await?;
            }
        }
        Ok((self, when_full))
    }

    /// Loads all the partitions of the operator's input at once, and spills what does not fit. `read` gives a batch's rows.
    pub async fn partitions(spec: &Spec, run: &Arc<Run>, read: Arc<Read>) -> Result<Vec<(Self, Spiller)>> {
        let partitions = run.input.output_partitioning().partition_count();
        let load = |partition| {
            let (loaded, read) = (Self::new(spec.clone(), run.budget(partitions), run), Arc::clone(&read));
            let run = Arc::clone(run);
            let task = async move { loaded.load(rows_of(partition, &run, read)?, run.spiller(), &run).await };
            joined(SpawnedTask::spawn(task)).map(Result::flatten)
        };
        futures::future::try_join_all((0..partitions).map(load)).await
    }

    fn push(&mut self, batch: Batch) -> Result<()> {
        let operands = match batch {
            Batch::Rows(InputRows { rows: 0, .. }) => return Ok(()),
            Batch::Rows(InputRows { rows, dimensions, keys, inputs, operands }) => {
                self.loader.push(rows, &dimensions, &keys, &inputs).map(|()| operands)?
            }
            Batch::Partials(mut columns) => {
                let operands = columns.split_off(self.spec.partial_width());
                self.loader.push_partial(&columns, self.threads.as_ref()).map(|()| operands)?
            }
        };
        if self.spec.tracks_rows {
            let mut kept = Vec::new();
            for column in operands {
                let bytes = array_bytes(&column);
                self.operand_bytes += bytes;
                // A few views must not keep a whole page of a file alive.
                kept.push(if column.get_buffer_memory_size() > 2 * bytes { compact(column) } else { column });
            }
            self.operands.push(kept);
        }
        self.loader.merge_if_small(&self.spec.thresholds);
        Ok(())
    }

    /// Operands are copied into whole columns, and again for the largest region.
    fn memory_size(&self) -> usize {
        self.loader.search_size() + 2 * self.operand_bytes
    }

    /// Whether the pool has room for the rows and their search. Two ordinary batches are always let in, so that work
    /// goes on, even if they cannot be counted.
    fn fits(&self) -> bool {
        let bytes = self.memory_size();
        self.budget.grants(bytes) || (self.loader.rows() <= 2 * self.batch_size && bytes <= 4 * BATCH_BYTES)
    }

    /// Merges duplicate rows. Returns whether that has made enough room to go on.
    pub fn shrinks(&mut self) -> bool {
        if self.spec.tracks_rows {
            return false;
        }
        let before = self.memory_size();
        self.loader.merge_duplicates();
        (self.memory_size() <= before / 4 * 3 || self.loader.rows() <= 2 * self.batch_size) && self.fits()
    }

    /// Merges duplicate rows, and gives back the memory that they took.
    pub fn merge(&mut self) {
        self.loader.merge_duplicates();
        count_if_room(&self.budget.reservation, self.memory_size());
    }

    /// Gives back the memory that was set aside for a search of these rows, which are only to be gone through.
    pub fn forgo_search(&self) {
        count_if_room(&self.budget.reservation, self.loader.memory_size());
    }

    /// Takes the rows and their operands out. They stay reserved until it is next asked whether it fits.
    pub fn take(&mut self) -> (Loader, Vec<Vec<ArrayRef>>) {
        self.operand_bytes = 0;
        (std::mem::replace(&mut self.loader, Loader::new(&self.spec)), std::mem::take(&mut self.operands))
    }

    /// Moves the rows to disk, as partial aggregates followed by the operands.
    pub fn spill(&mut self, spiller: &mut Spiller, run: &Run) -> Result<()> {
        let (loader, operands) = self.take();
        let mut operands = operands.into_iter();
        for partial in loader.into_partials()? {
            run.cancellation.check()?;
            let batch = numbered(partial?.into_iter().chain(operands.next().unwrap_or_default()))?;
            cut(&batch, self.batch_size)
                .flat_map(|rows| halved(rows, &batch_bytes))
                .try_for_each(|rows| spiller.write(&rows))?;
        }
        self.budget.reservation.free();
        Ok(())
    }

    /// The rows of all of `loaded`, ready to be searched. They share one spec, which is `spec` if there are none.
    pub fn into_cube(loaded: Vec<Self>, spec: &Spec, threads: &Threads) -> Result<(Cube, Remains)> {
        let spec = loaded.first().map_or(spec, |first| &first.spec).clone();
        let (loaders, operands, budgets): (Vec<_>, Vec<_>, Vec<_>) =
            loaded.into_iter().map(|each| (each.loader, each.operands, each.budget)).multiunzip();
        Ok((Cube::new(&spec, loaders, threads)?, Remains { operands: operands.concat(), budgets }))
    }
}

/// Evaluates what a search reads of a batch of its operator's input, which may make several batches.
pub(crate) type Read = dyn Fn(&RecordBatch) -> Result<Box<dyn Iterator<Item = Result<InputRows>> + Send>> + Send + Sync;

/// One partition of the operator's input.
pub(crate) fn rows_of(
    partition: usize,
    run: &Arc<Run>,
    read: Arc<Read>,
) -> Result<impl Stream<Item = Result<Batch>> + Unpin + use<>> {
    let (rows_read, run) = (MetricBuilder::new(&run.metrics).counter("rows_read", partition), Arc::clone(run));
    let batches = run.input.execute(partition, Arc::clone(&run.context))?.map(move |batch| {
        let batch = batch?;
        rows_read.add(batch.num_rows());
        run.timed(|| read(&batch)).map(stream::iter)
    });
    Ok(batches.try_flatten().map_ok(Batch::Rows))
}
