//! Runs [`Crawl`]: codes every input partition at once, then searches the lattice on all cores.

mod best;
mod measures;
mod output;
mod pruning;

use std::cell::LazyCell;
use std::sync::Arc;

pub(super) use best::Contest;
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::MetricBuilder;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::{FutureExt, StreamExt, TryStreamExt};
use itertools::Itertools;
use measures::{Aggregates, Measures};
use mra_cube::{Cube, Floor, Goal, Loader, Ranking, Spec, Strategy, plain_type};
use output::Output;
use pruning::{Gauge, Limit, LimitBuilder};
use tokio::sync::mpsc::Sender;

use super::batch::{Tables, batch_of, column};
use super::compile::{Compiled, Compiler};
use super::plan::{Algorithm, Batches, Run, joined};
use crate::config::MraOptions;
use crate::logical::{Crawl, CrawlFeature, Pruning, TopK, ValueFilter};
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
    /// Positions among the attributes, each with a condition on its values.
    values: Vec<(usize, Compiled)>,
    score: Option<Gauge>,
    spec: Spec,
    /// Of the slices that it makes.
    schema: SchemaRef,
}

#[derive(Debug)]
pub(super) struct Crawling {
    pub search: Arc<Search>,
    pub contest: Option<Contest>,
}

/// What one input partition has become.
struct Loaded {
    loader: Loader,
    /// For each batch and accumulation, the columns that it reads.
    operands: Vec<Vec<Vec<ArrayRef>>>,
    reservation: MemoryReservation,
}

impl Search {
    pub fn new(crawl: &Crawl, session: &dyn Session, input: &Schema, output: &SchemaRef) -> Result<Self> {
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
        let score = crawl.ranking.as_ref().map(|score| builder.gauge(score)).transpose()?.flatten();
        let mut values = Vec::new();
        for ValueFilter { attribute, condition, .. } in
            crawl.values.iter().filter(|filter| input.index_of(&filter.attribute).is_ok())
        {
            let alone = Schema::new(vec![Field::new(attribute, plain_type(&type_of(attribute)).clone(), true)]);
            let position = crawl.regions.names().position(|name| name == attribute);
            values.extend(position.zip(Compiler::new(session, &alone)?.compile(condition).ok()));
        }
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
            values,
            score,
            schema: Arc::clone(output),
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

    /// `populations` gives the population's table of a feature.
    fn goal(
        &self,
        cube: &Cube,
        top: Option<(&TopK, &Arc<Floor>)>,
        populations: &dyn Fn(&str) -> Result<Tables>,
    ) -> Result<Goal> {
        // A condition that fails on some value is left to the predicate, which may never meet that value.
        let allowed = |(attribute, condition): &(usize, Compiled)| {
            let values = &cube.values()[*attribute];
            let holds = batch_of(values.len(), vec![(&self.regions.attributes[*attribute], Arc::clone(values))])
                .and_then(|batch| condition.holds(&batch));
            Some((*attribute, holds.ok()?.into_parts().0))
        };
        let ranking = |(score, (top, floor)): (&Gauge, (&TopK, &Arc<Floor>))| {
            let quantity = score.quantity(populations)?;
            Ok::<_, DataFusionError>(Ranking {
                quantity,
                nulls_first: top.nulls_first,
                keeps_ties: top.keeps_ties,
                floor: Arc::clone(floor),
            })
        };
        Ok(Goal {
            family: self.regions.family.clone(),
            bound: self.limit.bound(populations)?,
            allowed: self.values.iter().filter_map(allowed).collect(),
            ranking: self.score.as_ref().zip(top).map(ranking).transpose()?,
        })
    }

    /// Runs on a blocking thread, until the search ends or nobody reads its results.
    fn search(
        &self,
        crawling: &Crawling,
        run: &Run,
        loaded: Vec<Loaded>,
        sender: Sender<Result<RecordBatch>>,
    ) -> Result<()> {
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
        let mut output = Output::new(crawling, run, &cube, operands, sender)?;
        let goal = {
            let population = LazyCell::new(|| Arc::new(cube.population()));
            output.set_population(&|| Arc::clone(&population))?;
            if self.regions.has_empty() && (cube.rows() > 0 || self.totals_empty_input) {
                let sent = mra_cube::Sink::progress(&output, 1, 0).and_then(|()| output.send(&population));
                if sent.is_err() {
                    return Ok(());
                }
            }
            let top =
                crawling.contest.as_ref().zip(output.best.as_ref()).map(|(contest, best)| (&contest.top, &best.floor));
            self.goal(&cube, top, &|feature| output.tables(&population, feature))?
        };
        let chosen = || goal.strategy(&cube.values().iter().map(|values| values.len()).collect_vec());
        let strategy = MraOptions::of(run.context.session_config().options()).strategy.order().unwrap_or_else(chosen);
        let name = match strategy {
            Strategy::DegreeFirst => "degree_first_searches",
            Strategy::DepthFirst => "depth_first_searches",
            Strategy::Optimistic => "optimistic_searches",
        };
        MetricBuilder::new(&run.metrics).counter(name, run.partition).add(1);
        // The output has already sent whatever error stopped the search.
        let _ = cube.search(&goal, strategy, &output);
        Ok(())
    }
}

impl Algorithm for Crawling {
    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let mut builder = RecordBatchReceiverStreamBuilder::new(
            Arc::clone(&run.schema),
            run.context.session_config().target_partitions(),
        );
        let (sender, run) = (builder.tx(), Arc::new(run));
        let crawl = async move {
            let load = |partition| {
                joined(SpawnedTask::spawn(Arc::clone(&self.search).load(Arc::clone(&run), partition)))
                    .map(Result::flatten)
            };
            let loaded =
                futures::future::try_join_all((0..run.input.output_partitioning().partition_count()).map(load)).await?;
            joined(SpawnedTask::spawn_blocking(move || self.search.search(&self, &run, loaded, sender))).await?
        };
        // Nothing runs until the first batch is asked for.
        let start = async move {
            builder.spawn(crawl);
            builder.build()
        };
        Ok(futures::stream::once(start).flatten().boxed())
    }
}
