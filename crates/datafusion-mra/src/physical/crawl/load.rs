//! Reads rows into a loader, for as long as they fit in the memory pool.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::TryStreamExt;
use itertools::Itertools;
use mra_cube::{BATCH_BYTES, Cube, Loader, Spec, Threads, array_bytes, compact};

use super::part::Part;
use super::search::Search;
use super::wholes::Wholes;
use crate::memory::{MemoryBudget, Spiller, count_if_room};
use crate::physical::accumulate::joined;
use crate::physical::batch::column;
use crate::physical::run::{Run, blocking};
use crate::physical::size::{batch_bytes, cut, halved};

/// Rows that are coded and in memory, and the memory that is reserved for them.
pub(crate) struct Loaded {
    pub loader: Loader,
    spec: Spec,
    /// For each batch, the columns that all the accumulations read. Empty unless rows are tracked.
    operands: Vec<Vec<ArrayRef>>,
    operand_bytes: usize,
    budget: MemoryBudget,
    batch_size: usize,
}

impl Loaded {
    /// One of `sharers` that load at the same time.
    pub fn new(spec: Spec, run: &Run, sharers: usize) -> Self {
        Self {
            loader: Loader::new(&spec),
            spec,
            operands: Vec::new(),
            operand_bytes: 0,
            budget: MemoryBudget::new("CrawlExec", &run.context, sharers),
            batch_size: run.context.session_config().batch_size(),
        }
    }

    /// Reads one partition of the input. What does not fit goes to the spiller.
    pub async fn partition(
        search: Arc<Search>,
        wholes: Arc<Wholes>,
        run: Arc<Run>,
        partition: usize,
        sharers: usize,
    ) -> Result<(Self, Spiller)> {
        let (mut loaded, mut spiller) = (Self::new(search.spec.clone(), &run, sharers), run.spiller());
        let rows_read = MetricBuilder::new(&run.metrics).counter("rows_read", partition);
        let mut input = run.input.execute(partition, Arc::clone(&run.context))?;
        while let Some(batch) = input.try_next().await? {
            let timer = run.baseline.elapsed_compute().timer();
            loaded.push(&search, &batch)?;
            if batch.num_rows() > 0 {
                wholes.add(&search, loaded.last_operands())?;
            }
            loaded.loader.merge_if_small(&search.spec.thresholds);
            rows_read.add(batch.num_rows());
            timer.done();
            if !loaded.fits() {
                let run = Arc::clone(&run);
                let make_room = move || loaded.make_room(&mut spiller, &run).map(|()| (loaded, spiller));
                (loaded, spiller) = blocking(make_room).await?;
            }
        }
        Ok((loaded, spiller))
    }

    pub fn push(&mut self, search: &Search, batch: &RecordBatch) -> Result<()> {
        let rows = batch.num_rows();
        if rows == 0 {
            return Ok(());
        }
        let dimensions = (search.node.regions.names())
            .map(|name| batch.column_by_name(name).cloned().unwrap_or_else(|| new_null_array(&DataType::Null, rows)));
        let keys: Vec<ArrayRef> = search.keys.iter().map(|name| column(batch, name).cloned()).try_collect()?;
        self.loader.push(rows, &dimensions.collect_vec(), &keys, &search.aggregates.inputs(batch)?)?;
        self.keep_operands(search.aggregates.operands(batch)?);
        Ok(())
    }

    /// Adds a batch that was [spilled](Self::spill).
    pub fn push_partial(&mut self, batch: &RecordBatch) -> Result<()> {
        let (partial, operands) = batch.columns().split_at(self.spec.partial_width());
        self.loader.push_partial(partial)?;
        self.keep_operands(operands.to_vec());
        Ok(())
    }

    /// Adds rows that have come from another task.
    pub fn push_portable(&mut self, arrays: &[ArrayRef], threads: Option<&Threads>) -> Result<()> {
        let (rows, operands) = arrays.split_at(self.spec.portable_width());
        self.loader.push_portable(rows, threads)?;
        self.keep_operands(operands.to_vec());
        Ok(())
    }

    /// What the accumulations read of the last batch.
    pub fn last_operands(&self) -> &[ArrayRef] {
        self.operands.last().map_or(&[], Vec::as_slice)
    }

    fn keep_operands(&mut self, operands: Vec<ArrayRef>) {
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
    }

    /// Operands are copied into whole columns, and again for the largest region.
    fn memory_size(&self) -> usize {
        self.loader.search_size() + 2 * self.operand_bytes
    }

    /// Whether the pool has room for the rows and their search. Two ordinary batches are always let in, so that work
    /// goes on, even if they cannot be counted.
    pub fn fits(&self) -> bool {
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

    /// For when it no longer [fits](Self::fits).
    pub fn make_room(&mut self, spiller: &mut Spiller, run: &Run) -> Result<()> {
        if self.shrinks() { Ok(()) } else { self.spill(spiller, run) }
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

    /// The rows of all of `loaded`, which share one spec, ready to be searched.
    pub fn into_cube<'a>(
        loaded: Vec<Self>,
        search: &'a Search,
        wholes: &Wholes,
        run: &Run,
    ) -> Result<(Cube, Part<'a>)> {
        let spec = loaded.first().map_or(&search.spec, |first| &first.spec).clone();
        let (loaders, batches, budgets): (Vec<_>, Vec<_>, Vec<_>) =
            loaded.into_iter().map(|each| (each.loader, each.operands, each.budget)).multiunzip();
        let mut batches = batches.concat();
        if batches.is_empty() {
            let each =
                search.aggregates.accumulations().map(|(accumulation, _)| accumulation.no_operands(&search.input));
            batches.push(each.flatten_ok().try_collect()?);
        }
        let mut cube = Cube::new(&spec, loaders, run.context.session_config().target_partitions())?;
        let operands = search.aggregates.accumulations().enumerate().map(|(at, (accumulation, columns))| {
            let each = cube.threads().map(&batches, |batch| wholes.filled_in(search, at, &batch[columns.clone()]));
            let each: Vec<_> = each.into_iter().try_collect()?;
            let columns = cube.threads().map(0..each[0].len(), |column| joined(&each, column));
            accumulation.operands_of(columns.into_iter().try_collect()?)
        });
        let operands = operands.try_collect()?;
        drop(batches);
        let part = Part::new(search, &mut cube, operands, spec.tracks_rows, budgets)?;
        Ok((cube, part))
    }
}

/// A batch whose columns are known by their positions.
pub fn numbered(columns: impl Iterator<Item = ArrayRef>) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter_with_nullable(
        columns.enumerate().map(|(at, column)| (at.to_string(), column, true)),
    )?)
}
