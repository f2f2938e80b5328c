//! Operators that map each batch by itself.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::{StreamExt, TryStreamExt, stream};

use itertools::Itertools;

use super::plan::{Algorithm, Batches, Run, joined};
use super::query::SliceQuery;
use crate::error::Within;
use crate::logical::Details;
use crate::spill::ONE_SLICE;

/// A piece of work holds about this many rows of feature tables, which keeps it short and in the cache.
const PIECE_ROWS: usize = 1 << 16;

/// A few rows can share a large buffer, which says nothing of their own size.
const WIDEST_ROW: usize = 256;

pub(super) trait Stage: Debug + Send + Sync + 'static {
    /// Makes batches of `run.schema`. It runs off the async runtime, so it may take its time.
    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>>;

    /// The metric that counts its input rows, if one does.
    fn counter(&self) -> Option<&'static str> {
        None
    }

    /// The queries that it runs over slices.
    fn queries(&self) -> Vec<&SliceQuery> {
        Vec::new()
    }
}

/// Runs a [`Stage`] on several batches at once, and keeps their order.
#[derive(Debug)]
pub(super) struct Staged(pub Arc<dyn Stage>);

impl Algorithm for Staged {
    fn details(&self) -> Details {
        let modes = self.0.queries().into_iter().map(SliceQuery::mode).join(", ");
        (!modes.is_empty()).then(|| ("queries", format!("[{modes}]"))).into_iter().collect()
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let config = run.context.session_config();
        let (threads, batch_size) = (
            config.target_partitions().div_ceil(run.input.output_partitioning().partition_count()),
            config.batch_size(),
        );
        let counter = self.0.counter().map(|name| MetricBuilder::new(&run.metrics).counter(name, run.partition));
        let pieces = run.input_stream()?.map_ok(|batch| stream::iter(pieces(&batch).into_iter().map(Ok))).try_flatten();
        let run = Arc::new(run);
        let apply = move |piece: RecordBatch| {
            counter.iter().for_each(|counter| counter.add(piece.num_rows()));
            let (stage, run) = (Arc::clone(&self), Arc::clone(&run));
            let task = SpawnedTask::spawn_blocking(move || {
                let _timer = run.baseline.elapsed_compute().timer();
                let _reservation = reserve(&piece, &run)?;
                stage.0.apply(piece, &run)
            });
            async { joined(task).await? }
        };
        let cut = move |batch: RecordBatch| {
            (0..batch.num_rows())
                .step_by(batch_size)
                .map(move |start| Ok(batch.slice(start, batch_size.min(batch.num_rows() - start))))
        };
        Ok(pieces
            .map_ok(apply)
            .try_buffered(threads)
            .map_ok(move |batches| stream::iter(batches.into_iter().flat_map(cut)))
            .try_flatten()
            .boxed())
    }
}

/// Room for what is made of `piece`, which is taken to be twice its feature tables.
fn reserve(piece: &RecordBatch, run: &Run) -> Result<MemoryReservation> {
    let (mut rows, mut bytes) = (0, 0);
    for tables in piece.columns().iter().filter_map(|column| column.as_list_opt::<i32>()) {
        let own = (tables.value_offsets()[piece.num_rows()] - tables.value_offsets()[0]) as usize;
        rows += own;
        bytes +=
            2 * own * tables.values().get_array_memory_size().div_ceil(tables.values().len().max(1)).min(WIDEST_ROW);
    }
    let reservation = MemoryConsumer::new("slices in work").register(run.context.memory_pool());
    // An ordinary piece is one batch in flight, as any operator has, and cannot be made smaller by failing.
    if rows <= 2 * PIECE_ROWS {
        reservation.grow(bytes);
    } else {
        reservation.try_grow(bytes).within(ONE_SLICE)?;
    }
    Ok(reservation)
}

/// Cuts a batch of slices so that no piece has many more than [`PIECE_ROWS`], unless one slice has.
fn pieces(batch: &RecordBatch) -> Vec<RecordBatch> {
    let tables: Vec<&[i32]> =
        batch.columns().iter().filter_map(|column| Some(column.as_list_opt::<i32>()?.value_offsets())).collect();
    let rows_before = |slice: usize| tables.iter().map(|offsets| offsets[slice] as usize).sum::<usize>();
    let (mut pieces, mut start) = (Vec::new(), 0);
    while start < batch.num_rows() {
        let is_full = |end: &usize| rows_before(*end) - rows_before(start) >= PIECE_ROWS;
        let end = match is_full(&batch.num_rows()) {
            true => (start + 1..batch.num_rows()).find(is_full).unwrap_or(batch.num_rows()),
            false => batch.num_rows(),
        };
        pieces.push(batch.slice(start, end - start));
        start = end;
    }
    pieces
}
