//! Runs [`Crawl`]: codes every input partition at once, then searches the lattice on all cores.

mod measures;
mod output;
mod pruning;

use std::cell::LazyCell;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use measures::{Aggregates, Measures};
use mra_cube::{Cube, Loader, Spec};
use output::Output;
use pruning::{Limit, LimitBuilder};
use tokio::sync::mpsc::Sender;

use super::batch::column;
use super::compile::Compiler;
use super::plan::{Algorithm, Batches, Run};
use crate::logical::{Crawl, CrawlFeature, Pruning};
use crate::value::Schemas;

#[derive(Debug)]
struct Feature {
    name: String,
    /// Positions among the search's keys.
    keys: Vec<usize>,
    key_names: Vec<String>,
    measures: Measures,
}

#[derive(Debug)]
pub(super) struct Search {
    regions: Schemas,
    totals_empty_input: bool,
    /// The input columns that any feature table groups by.
    keys: Vec<String>,
    features: Vec<Feature>,
    aggregates: Aggregates,
    limit: Limit,
    spec: Spec,
}

/// What one input partition has become.
struct Loaded {
    loader: Loader,
    /// For each batch and accumulation, the columns that it reads.
    operands: Vec<Vec<Vec<ArrayRef>>>,
    reservation: MemoryReservation,
}

impl Search {
    pub fn new(crawl: &Crawl, session: &dyn Session, input: &Schema, output: &Schema) -> Result<Self> {
        let compiler = Compiler::new(session, input)?;
        let mut aggregates = Aggregates::default();
        let is_bounding = |feature: &CrawlFeature| crawl.bounding_features().contains(feature);
        let read =
            crawl.features.iter().filter(|feature| feature.is_read(output) || is_bounding(feature)).collect_vec();
        let keys = read.iter().flat_map(|feature| &feature.keys).map(|key| key.from.clone()).unique().collect_vec();
        let mut features = Vec::new();
        for feature in read {
            let measures = feature
                .measures
                .iter()
                .filter(|measure| is_bounding(feature) || feature.measures_read(output).contains(measure));
            features.push(Feature {
                name: feature.name.clone(),
                keys: feature.keys.iter().filter_map(|key| keys.iter().position(|name| *name == key.from)).collect(),
                key_names: feature.keys.iter().map(|key| key.to.clone()).collect(),
                measures: aggregates.measures(&compiler, measures)?,
            });
        }

        // An attribute that no schema has is not read, and is NULL throughout.
        let type_of =
            |name: &String| input.field_with_name(name).map_or(DataType::Null, |field| field.data_type().clone());
        let mut builder = LimitBuilder { compiler: &compiler, aggregates: &mut aggregates, bounded: Vec::new() };
        let limit = builder.limit(&Pruning::All(crawl.pruning.clone()))?;
        let spec = Spec {
            bounded: builder.bounded,
            dimensions: crawl.regions.attributes.iter().map(type_of).collect(),
            keys: keys.iter().map(type_of).collect(),
            inputs: aggregates.input_types(),
            aggregates: aggregates.kernels.clone(),
            tracks_rows: aggregates.accumulations().len() > 0,
        };
        Ok(Self {
            regions: crawl.regions.clone(),
            totals_empty_input: crawl.totals_empty_input,
            keys,
            features,
            aggregates,
            limit,
            spec,
        })
    }

    async fn load(self: Arc<Self>, run: Arc<Run>, partition: usize) -> Result<Loaded> {
        let reservation = MemoryConsumer::new(format!("CrawlExec[{partition}]")).register(run.context.memory_pool());
        let mut loaded = Loaded { loader: Loader::new(&self.spec), operands: Vec::new(), reservation };
        let mut operand_bytes = 0;
        let mut input = run.input.execute(partition, Arc::clone(&run.context))?;
        while let Some(batch) = input.try_next().await? {
            let _timer = run.baseline.elapsed_compute().timer();
            let rows = batch.num_rows();
            let dimensions = self.regions.names().map(|name| {
                batch.column_by_name(name).cloned().unwrap_or_else(|| new_null_array(&DataType::Null, rows))
            });
            let keys: Vec<ArrayRef> = self.keys.iter().map(|name| column(&batch, name).cloned()).try_collect()?;
            loaded.loader.push(rows, &dimensions.collect_vec(), &keys, &self.aggregates.inputs(&batch)?)?;
            let operands = self.operands(&batch)?;
            operand_bytes += operands.iter().flatten().map(|column| column.get_array_memory_size()).sum::<usize>();
            loaded.operands.push(operands);
            loaded.reservation.try_resize(loaded.loader.memory_size() + operand_bytes)?;
        }
        Ok(loaded)
    }

    fn operands(&self, batch: &RecordBatch) -> Result<Vec<Vec<ArrayRef>>> {
        self.aggregates.accumulations().map(|accumulation| accumulation.read(batch)).collect()
    }

    /// Runs on a blocking thread, until the search ends or nobody reads its results.
    fn search(&self, run: &Run, loaded: Vec<Loaded>, sender: Sender<Result<RecordBatch>>) -> Result<()> {
        let _timer = run.baseline.elapsed_compute().timer();
        let (loaders, batches, _reservations): (Vec<_>, Vec<_>, Vec<_>) =
            loaded.into_iter().map(|part| (part.loader, part.operands, part.reservation)).multiunzip();
        let mut batches = batches
            .into_iter()
            .flatten()
            .chain([self.operands(&RecordBatch::new_empty(run.input.schema()))?])
            .collect_vec();
        let operands = self.aggregates.accumulations().enumerate().map(|(position, accumulation)| {
            accumulation.operands(&batches.iter_mut().map(|batch| std::mem::take(&mut batch[position])).collect_vec())
        });
        let operands = operands.try_collect()?;

        let cube = Cube::new(&self.spec, loaders, run.context.session_config().target_partitions())?;
        let mut output = Output::new(self, run, &cube, operands, sender)?;
        let bound = {
            let population = LazyCell::new(|| Arc::new(cube.population()));
            output.set_population(&|| Arc::clone(&population))?;
            if self.regions.has_empty() && (cube.rows() > 0 || self.totals_empty_input) {
                let sent = mra_cube::Sink::progress(&output, 1, 0).and_then(|()| output.send(&population));
                if sent.is_err() {
                    return Ok(());
                }
            }
            self.limit.bound(&|feature| output.tables(&population, feature))?
        };
        // The output has already sent whatever error stopped the search.
        let _ = cube.search(&self.regions.family, &bound, &output);
        Ok(())
    }
}

impl Algorithm for Search {
    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let mut builder = RecordBatchReceiverStreamBuilder::new(
            Arc::clone(&run.schema),
            run.context.session_config().target_partitions(),
        );
        let (sender, run) = (builder.tx(), Arc::new(run));
        let joined = |error| DataFusionError::ExecutionJoin(Box::new(error));
        let crawl = async move {
            let loads = (0..run.input.output_partitioning().partition_count()).map(|partition| {
                let task = SpawnedTask::spawn(Arc::clone(&self).load(Arc::clone(&run), partition));
                async move { task.join_unwind().await.map_err(joined)? }
            });
            let loaded = futures::future::try_join_all(loads).await?;
            SpawnedTask::spawn_blocking(move || self.search(&run, loaded, sender))
                .join_unwind()
                .await
                .map_err(joined)?
        };
        // Nothing runs until the first batch is asked for.
        let start = async move {
            builder.spawn(crawl);
            builder.build()
        };
        Ok(futures::stream::once(start).flatten().boxed())
    }
}
