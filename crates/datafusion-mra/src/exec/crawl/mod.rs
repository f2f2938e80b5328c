//! Runs [`Crawl`]: codes every input partition at once, then searches the lattice on all cores.

mod best;
mod load;
mod measures;
mod on_disk;
mod output;
mod part;
mod pruning;

use std::cell::OnceCell;
use std::sync::Arc;

pub(super) use best::Contest;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::{FutureExt, StreamExt};
use itertools::Itertools;
use load::Loaded;
use measures::{Aggregates, Measures};
use mra_cube::{Cube, Family, Goal, Ranking, Regions, Spec, plain_type};
use on_disk::OnDisk;
use output::Output;
use part::Part;
use pruning::{Gauge, Limit, LimitBuilder};
use tokio::sync::mpsc::Sender;

use super::batch::batch_of;
use super::compile::{Compiled, Compiler};
use super::plan::{Algorithm, Batches, Run, joined};
use crate::logical::{Crawl, CrawlFeature, Pruning, ValueFilter};
use crate::spill::Spiller;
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

    /// `goal`, with the values that the regions of `cube` may have.
    fn within(&self, cube: &Cube, goal: Goal) -> Goal {
        // A condition that fails on some value is left to the predicate, which may never meet that value.
        let allowed = |(attribute, condition): &(usize, Compiled)| {
            let values = Some(&cube.values()[*attribute]).filter(|values| !values.data_type().is_null())?;
            let holds = batch_of(values.len(), vec![(&self.regions.attributes[*attribute], Arc::clone(values))])
                .and_then(|batch| condition.holds(&batch));
            Some((*attribute, holds.ok()?.into_parts().0))
        };
        Goal { allowed: self.values.iter().filter_map(allowed).collect(), ..goal }
    }
}

impl Crawling {
    /// Runs on a blocking thread, until the search ends or nobody reads its results.
    fn crawl(&self, run: &Run, inputs: Vec<(Loaded, Spiller)>, sender: Sender<Result<RecordBatch>>) -> Result<()> {
        let (_timer, search) = (run.baseline.elapsed_compute().timer(), &*self.search);
        let (mut loaded, mut spillers): (Vec<_>, Vec<_>) = inputs.into_iter().unzip();
        let mut files: Vec<_> = spillers.iter_mut().map(Spiller::finish).flatten_ok().try_collect()?;
        if files.is_empty() {
            let (cube, part) = Loaded::into_cube(loaded, search, run)?;
            let (regions, has_rows) = (OnceCell::new(), cube.rows() > 0);
            let (output, goal) =
                self.begin(run, sender, has_rows, &|| Ok((regions.get_or_init(|| cube.population()), &part)))?;
            drop(regions);
            let goal = search.within(&cube, goal);
            return output.search(cube, &part, &goal);
        }
        let mut rest = run.spiller();
        loaded.drain(..).try_for_each(|mut loaded| loaded.spill(&mut rest, run))?;
        files.extend(rest.finish()?);
        let (input, whole) = (OnDisk::new(search, run, files), OnceCell::new());
        let (output, goal) = self.begin(run, sender, true, &|| {
            let (regions, part) = match whole.get() {
                Some(known) => known,
                None => input.one_region(&[]).map(|(cube, part)| whole.get_or_init(|| (cube.population(), part)))?,
            };
            Ok((regions, part))
        })?;
        drop(whole);
        input.search(goal.family.difference(&Family::unit())?, &|cube, part, family| {
            let goal = search.within(&cube, Goal { family, ..goal.clone() });
            output.search(cube, part, &goal)
        })
    }

    /// Does all that needs the empty region, which `population` works out only if it is asked to.
    fn begin<'a, 'p>(
        &'a self,
        run: &'a Run,
        sender: Sender<Result<RecordBatch>>,
        has_rows: bool,
        population: &dyn Fn() -> Result<(&'p Regions, &'p Part<'p>)>,
    ) -> Result<(Output<'a>, Goal)> {
        let tables = |feature: &str| population().and_then(|(regions, part)| part.tables(regions, feature));
        let (search, output) = (&self.search, Output::new(self, run, sender, &tables)?);
        if search.regions.has_empty() && (has_rows || search.totals_empty_input) {
            output.tally.add(1, 0)?;
            population().and_then(|(regions, part)| output.send(regions, part))?;
        }
        let mut goal = Goal { bound: search.limit.bound(&tables)?, ..Goal::all_of(search.regions.family.clone()) };
        if let (Some(score), Some(Contest { top, .. }), Some(best)) = (&search.score, &self.contest, &output.best) {
            goal.ranking = Some(Ranking {
                quantity: score.quantity(&tables)?,
                nulls_first: top.nulls_first,
                keeps_ties: top.keeps_ties,
                floor: Arc::clone(&best.floor),
            });
        }
        Ok((output, goal))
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
            let partitions = run.input.output_partitioning().partition_count();
            let load = |partition| {
                let load = Loaded::partition(Arc::clone(&self.search), Arc::clone(&run), partition, partitions);
                joined(SpawnedTask::spawn(load)).map(Result::flatten)
            };
            let inputs = futures::future::try_join_all((0..partitions).map(load)).await?;
            joined(SpawnedTask::spawn_blocking(move || self.crawl(&run, inputs, sender))).await?
        };
        // Nothing runs until the first batch is asked for.
        let start = async move {
            builder.spawn(crawl);
            builder.build()
        };
        Ok(futures::stream::once(start).flatten().boxed())
    }
}
