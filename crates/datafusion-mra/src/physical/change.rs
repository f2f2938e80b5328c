//! Loads the rows of a [`Change`], as a crawl does, for `mra-explain`.

use std::sync::Arc;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{FutureExt, StreamExt, stream};
use itertools::Itertools;
use mra_cube::{Aggregate, AggregateInput, CodedRows, InputRows, ReadShare, Spec, SpillCoder, Stopped, Threads};
use mra_explain::Error;

use super::batch::{column, numbered};
use super::dictionary_scan::with_dictionaries;
use super::load::host::{SpillingHost, unwrapped};
use super::load::loaded::{Loaded, Read};
use super::load::spilled::{Kept, SpilledRows};
use super::run::{Batches, Run};
use super::search_metrics::SearchMetrics;
use crate::cancel::cancelled;
use crate::error::Within;
use crate::logical::Change;
use crate::memory::{Spilled, read_all};
use crate::threads::blocking_iter;

const TOO_MANY: &str = "the values of the dimensions, or their combinations, do not fit in the memory pool; \
                        leave out those with many values, or raise datafusion.runtime.memory_limit";

/// What weighing a cell takes for the metric or for one factor, beyond its codes.
const CELL_BYTES: usize = 512;

/// The one batch that `explain` makes of the change. Its errors are those of `function`, and its dimensions have these `names`.
pub(super) fn explained(
    function: &'static str,
    change: Change,
    names: Vec<String>,
    run: Run,
    explain: impl FnOnce(&mra_explain::Change, &Run) -> Result<Result<RecordBatch>, Error> + Send + 'static,
) -> Result<Batches> {
    let spec = spec_of(&change, &run)?;
    let start = async move {
        let run = with_dictionaries(&change.coded().collect_vec(), &run).await;
        let inputs = Loaded::partitions(&spec, &run, reader(change.clone())).await?;
        let work = move |run: &Run, threads: &Threads| {
            let weigh = |rows: CodedRows, count: usize| {
                let (metrics, most_cells) =
                    (SearchMetrics::new(run), run.options().lowered(mra_explain::Change::MOST_CELLS));
                let combinations = rows.values.iter().fold(1, |all, values| values.len().saturating_mul(all));
                let of_a_cell = CELL_BYTES * (1 + change.factors.len()) + 8 * change.dimensions.len();
                let cells = if change.has_squares { count.min(combinations).min(most_cells) } else { 0 };
                let _cells = reserved(function, cells * of_a_cell, run)?;
                let day = change.position(Change::DAY);
                let on_total = |dimension: usize, value: &str| {
                    run.notify(&format!(
                        "{function}: '{value}' looks like a total of the other values of {}, so the sums count twice; \
                         leave it out, and any subtotals too",
                        names[dimension]
                    ));
                };
                let change = mra_explain::Change {
                    rows,
                    dimensions: change.dimensions.len(),
                    metric: change.form,
                    factors: change.factors.clone(),
                    unit: change.position(Change::UNIT),
                    values: Change::VALUES.map(|name| change.position(name)),
                    most_cells,
                    host: &SpillingHost { run, threads },
                    progress: &|evaluated, pruned| metrics.add(evaluated, pruned).map_err(|_| Stopped),
                    on_total: &on_total,
                };
                let note_spans = || {
                    if let Some([control, test]) = day.map(|day| change.unequal_spans(day)).transpose()?.flatten() {
                        run.notify(&format!(
                            "{function}: the control side covers {control} days and the test side {test}, \
                             so some of the change in a sum is only their lengths"
                        ));
                    }
                    Ok(())
                };
                note_spans().and_then(|()| explain(&change, run)).unwrap_or_else(|error| match error {
                    Error::Input(reason) => Err(exec_datafusion_err!("{reason}")),
                    Error::Arrow(error) => Err(unwrapped(error)),
                    Error::Stopped => metrics.add(0, 0).and(Err(cancelled())),
                })
            };
            let ordered = change.coded().filter(|name| !Change::VALUES.contains(name)).count();
            match Kept::new(inputs, &spec, run)? {
                Kept::InMemory(loaded) => {
                    loaded.iter().for_each(Loaded::forgo_search);
                    let (cube, _remains) = Loaded::into_cube(loaded, &spec, threads)?;
                    let count = cube.rows();
                    weigh(cube.into_rows(ordered)?, count)
                }
                Kept::OnDisk(rows) => {
                    let mut coder = SpillCoder::new(&spec, ordered);
                    let (files, count) = coded(rows, &mut coder, &spec, threads.count(), run)?;
                    let _values = reserved(function, coder.memory_size(), run)?;
                    let read: &ReadShare = &|share| {
                        let batches = blocking_iter(read_all(Vec::from_iter(files[share].clone())));
                        Box::new(batches.map(|batch| Ok(batch?.columns().to_vec())))
                    };
                    weigh(coder.into_rows(&spec, read, threads)?, count)
                }
            }
        };
        run.on_threads(work).await
    };
    Ok(stream::once(start.map(move |batch| batch.within(function))).boxed())
}

/// What is loaded of the operator's input.
pub(super) fn spec_of(change: &Change, run: &Run) -> Result<Spec> {
    let schema = run.input.schema();
    let type_of = |name: &str| schema.field_with_name(name).map(|field| field.data_type().clone());
    Ok(Spec {
        dimensions: change.coded().map(type_of).try_collect()?,
        inputs: vec![DataType::Float64; change.sums().len()],
        aggregates: (0..change.sums().len()).map(Aggregate::Sum).collect(),
        thresholds: run.options().thresholds(),
        ..Spec::default()
    })
}

pub(super) fn reader(change: Change) -> Arc<Read> {
    let sums = change.sums();
    Arc::new(move |batch: &RecordBatch| {
        let input =
            |name: &String| column(batch, name).map(|sums| AggregateInput::new(Arc::clone(sums), sums.logical_nulls()));
        let rows = InputRows {
            rows: batch.num_rows(),
            dimensions: change.coded().map(|name| column(batch, name).cloned()).try_collect()?,
            inputs: sums.iter().map(input).try_collect()?,
            ..InputRows::default()
        };
        Ok(Box::new(std::iter::once(Ok(rows))))
    })
}

/// Memory for what cannot spill.
fn reserved(function: &str, bytes: usize, run: &Run) -> Result<MemoryReservation> {
    let reservation = MemoryConsumer::new(function).register(run.context.memory_pool());
    run.alone_if_short(|| reservation.try_resize(bytes)).within(TOO_MANY).map(|()| reservation)
}

/// The `rows` once `coder` has coded them, in a file for each of so many `shares`, and how many there are.
fn coded(
    rows: SpilledRows,
    coder: &mut SpillCoder,
    spec: &Spec,
    shares: usize,
    run: &Run,
) -> Result<(Vec<Option<Spilled>>, usize)> {
    let (mut spillers, mut batches, mut count) = ((0..shares).map(|_| run.spiller()).collect_vec(), 0, 0);
    let values = MemoryConsumer::new("the values of a change's dimensions").register(run.context.memory_pool());
    rows.read(&Vec::from_iter(0..spec.dimensions.len()), |batch| {
        let mut columns = batch.columns().to_vec();
        coder.encode(&mut columns)?;
        run.alone_if_short(|| values.try_resize(coder.memory_size())).within(TOO_MANY)?;
        (batches, count) = (batches + 1, count + batch.num_rows());
        spillers[batches % shares].write(&numbered(columns.into_iter())?)
    })?;
    Ok((spillers.iter_mut().map(|spiller| spiller.finish()).try_collect()?, count))
}
