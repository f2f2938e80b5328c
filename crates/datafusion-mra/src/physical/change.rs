//! Loads the rows of a [`Change`], as a crawl does, for `mra-explain`.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{Aggregate, AggregateInput, Cube, Loader, Spec, Stopped};
use mra_explain::{Error, Term};
use mra_stats::interrupt::unless_set;

use super::batch::column;
use super::run::{Batches, Run, blocking, joined};
use super::search_metrics::SearchMetrics;
use crate::cancel::cancelled;
use crate::error::Within;
use crate::logical::Change;

const TOO_MANY: &str = "the combinations of all the dimensions do not fit in the memory pool; \
                        leave out those with many values, or raise datafusion.runtime.memory_limit";

/// The most cells that are weighed.
const MOST_CELLS: usize = 1 << 18;
/// What weighing a cell takes, beyond its codes.
const CELL_BYTES: usize = 512;

/// The one batch that `explain` makes of the change. Its errors are those of `function`.
pub(super) fn explained(
    function: &'static str,
    change: Change,
    run: Run,
    explain: impl FnOnce(&mra_explain::Change, &Run) -> Result<Result<RecordBatch>, Error> + Send + 'static,
) -> Result<Batches> {
    let schema = run.input.schema();
    let spec = Spec {
        dimensions: change
            .coded()
            .map(|name| schema.field_with_name(name).map(|field| field.data_type().clone()))
            .try_collect()?,
        inputs: vec![DataType::Float64; Term::PRODUCTS.len()],
        aggregates: (0..Term::PRODUCTS.len()).map(Aggregate::Sum).collect(),
        thresholds: run.options().thresholds(),
        ..Spec::default()
    };
    let shared = Arc::new((change, spec));
    let start = async move {
        let run = Arc::new(run);
        let task = |partition| {
            joined(SpawnedTask::spawn(load(Arc::clone(&shared), Arc::clone(&run), partition))).map(Result::flatten)
        };
        let loaded =
            futures::future::try_join_all((0..run.input.output_partitioning().partition_count()).map(task)).await?;
        let work = move || {
            let (_timer, (change, spec)) = (run.baseline.elapsed_compute().timer(), &*shared);
            let (loaders, _reservations): (Vec<_>, Vec<_>) = loaded.into_iter().unzip();
            let cube = Cube::new(spec, loaders, run.context.session_config().target_partitions())?;
            let (most_cells, cells) =
                (run.options().lowered(MOST_CELLS), MemoryConsumer::new(function).register(run.context.memory_pool()));
            let combinations = cube.values().iter().fold(1, |all, values| values.len().saturating_mul(all));
            cells
                .try_grow(cube.rows().min(combinations).min(most_cells) * (CELL_BYTES + 8 * change.dimensions.len()))
                .within(TOO_MANY)?;
            let metrics = SearchMetrics::new(&run);
            let rows = mra_explain::Change {
                rows: cube.into_rows()?,
                dimensions: change.dimensions.len(),
                is_ratio: change.is_ratio,
                counted: Change::COUNTED.map(|name| change.coded().position(|coded| coded == name)),
                most_cells,
                progress: &|evaluated, pruned| metrics.add(evaluated, pruned).map_err(|_| Stopped),
            };
            match rows.rows.threads.run(|| unless_set(&run.cancellation.flag, || explain(&rows, &run))) {
                Some(Ok(batch)) => batch,
                Some(Err(Error::Input(reason))) => Err(exec_datafusion_err!("{reason}")),
                Some(Err(Error::Arrow(error))) => Err(error.into()),
                Some(Err(Error::Stopped)) | None => metrics.add(0, 0).and(Err(cancelled())),
            }
        };
        blocking(work).await
    };
    Ok(stream::once(start.map(move |batch| batch.within(function))).boxed())
}

/// Reads one partition. Where memory is short, rows of one cell are merged.
async fn load(shared: Arc<(Change, Spec)>, run: Arc<Run>, partition: usize) -> Result<(Loader, MemoryReservation)> {
    let ((change, spec), sums) = (&*shared, Term::PRODUCTS.map(Change::sum_name));
    let (mut loader, reservation) =
        (Loader::new(spec), MemoryConsumer::new("the rows of a change").register(run.context.memory_pool()));
    let mut input = run.input.execute(partition, Arc::clone(&run.context))?;
    while let Some(batch) = input.try_next().await? {
        let _timer = run.baseline.elapsed_compute().timer();
        let coded: Vec<ArrayRef> = change.coded().map(|name| column(&batch, name).cloned()).try_collect()?;
        let input = |name: &String| {
            column(&batch, name)
                .map(|values| AggregateInput { values: Arc::clone(values), valid: values.logical_nulls() })
        };
        loader.push(batch.num_rows(), &coded, &[], &sums.iter().map(input).try_collect::<_, Vec<_>, _>()?)?;
        loader.merge_if_small(&spec.thresholds);
        if reservation.try_resize(loader.search_size()).is_err() {
            loader.merge_duplicates();
            // Without room to spare, it would merge again after every batch.
            reservation.try_resize(loader.search_size() / 4 * 5).within(TOO_MANY)?;
        }
    }
    Ok((loader, reservation))
}
