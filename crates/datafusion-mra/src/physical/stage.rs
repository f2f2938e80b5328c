//! Operators that map each batch by itself.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::{StreamExt, TryStreamExt, stream};
use mra_cube::{BATCH_BYTES, array_bytes, long_row_bytes};

use itertools::Itertools;

use super::query::slice_query::SliceQuery;
use super::run::{Batches, Run};
use super::size::{cut, halved};
use super::unary::UnaryExec;
use crate::error::Within;
use crate::logical::Details;
use crate::memory::{ONE_SLICE, count_if_room};

/// A piece of work holds about this many rows of feature tables, which keeps it short and in the cache.
const PIECE_ROWS: usize = 1 << 16;

pub(crate) trait Stage: Debug + Send + Sync + 'static {
    /// What `EXPLAIN` shows of its logical node.
    fn node_details(&self) -> Details;

    /// Makes batches of `run.schema`. It runs off the async runtime, so it may take its time.
    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>>;

    /// The metric that counts its input rows, if one does.
    fn counter(&self) -> Option<&'static str> {
        None
    }

    /// Whether each row of a feature table gets a copy of its region's columns.
    fn repeats_regions(&self) -> bool {
        false
    }

    /// The queries that it runs over slices.
    fn queries(&self) -> Vec<&SliceQuery> {
        Vec::new()
    }
}

/// Runs a [`Stage`] on several batches at once, and keeps their order.
impl<T: Stage> UnaryExec for T {
    fn details(&self) -> Details {
        let modes = self.queries().into_iter().map(SliceQuery::mode).join(", ");
        self.node_details().into_iter().chain((!modes.is_empty()).then(|| ("queries", format!("[{modes}]")))).collect()
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let config = run.context.session_config();
        let (threads, batch_size) = (
            config.target_partitions().div_ceil(run.input.output_partitioning().partition_count()),
            config.batch_size(),
        );
        let counter = self.counter().map(|name| run.counter(name));
        let repeats = self.repeats_regions();
        let small = move |piece| halved(piece, &|piece| output_bytes(piece, repeats));
        let pieces = move |batch| stream::iter(pieces(&batch).into_iter().flat_map(small).map(Ok));
        let pieces = run.input_stream()?.map_ok(pieces).try_flatten();
        let apply = move |piece: RecordBatch| {
            counter.iter().for_each(|counter| counter.add(piece.num_rows()));
            let stage = Arc::clone(&self);
            run.off_runtime(move |run| {
                let _reservation = reserve(&piece, repeats, run)?;
                stage.apply(piece, run)
            })
        };
        Ok(pieces
            .map_ok(apply)
            .try_buffered(threads)
            .map_ok(move |batches| {
                stream::iter(batches.into_iter().flat_map(move |batch| cut(&batch, batch_size)).map(Ok))
            })
            .try_flatten()
            .boxed())
    }
}

/// A guess at the size of what is made of `piece`: its feature tables, and the copies of its regions if those are repeated.
fn output_bytes(piece: &RecordBatch, repeats_regions: bool) -> usize {
    let (tables, others): (Vec<_>, Vec<_>) =
        piece.columns().iter().partition(|column| column.as_list_opt::<i32>().is_some());
    let mut bytes = tables.iter().map(|column| array_bytes(column)).sum();
    if repeats_regions {
        // A dictionary's values, such as the population's table, are shared and not copied.
        let sizes = long_row_bytes(others.into_iter().filter(|column| column.as_any_dictionary_opt().is_none()));
        for table in tables {
            let rows = table.as_list::<i32>().offsets().lengths();
            bytes += rows.zip(&sizes).map(|(rows, &size)| rows * size as usize).sum::<usize>();
        }
    }
    bytes
}

/// Room for what is made of `piece`, and as much again to make it in.
fn reserve(piece: &RecordBatch, repeats_regions: bool, run: &Run) -> Result<MemoryReservation> {
    let tables = piece.columns().iter().filter_map(|column| column.as_list_opt::<i32>());
    let rows: i32 = tables
        .map(|tables| tables.value_offsets()[piece.num_rows()] - tables.value_offsets()[0])
        .fold(0, i32::saturating_add);
    let bytes = output_bytes(piece, repeats_regions);
    let reservation = MemoryConsumer::new("slices in work").register(run.context.memory_pool());
    // An ordinary piece is one batch in flight, as any operator has, and cannot be made smaller by failing.
    if rows as usize <= 2 * PIECE_ROWS && bytes <= BATCH_BYTES {
        count_if_room(&reservation, 2 * bytes);
    } else {
        reservation.try_grow(2 * bytes).within(ONE_SLICE)?;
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
