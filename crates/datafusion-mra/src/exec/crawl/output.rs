//! Turns the search's regions into batches of slices, and sends them on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::physical_plan::metrics::{Count, MetricBuilder};
use itertools::Itertools;
use mra_cube::{Cube, Grouping, Groups, Regions, Sink, Stopped};
use tokio::sync::mpsc::Sender;

use super::best::Best;
use super::{Crawling, Search};
use crate::config::MraOptions;
use crate::exec::accumulate::Operands;
use crate::exec::batch::{Tables, assemble, batch_of, conform, population_for};
use crate::exec::plan::Run;
use crate::value::{DEGREE, REGION, SCHEMA, population_column};

pub(super) struct Output<'a> {
    search: &'a Search,
    run: &'a Run,
    pub best: Option<Best<'a>>,
    sender: Sender<Result<RecordBatch>>,
    operands: Vec<Operands>,
    /// For each feature table.
    groupings: Vec<Option<Grouping>>,
    /// The population columns of the output, each with its one table.
    populations: Vec<(String, ArrayRef)>,
    max_regions: u64,
    regions: AtomicU64,
    evaluated: Count,
    pruned: Count,
}

impl<'a> Output<'a> {
    pub fn new(
        Crawling { search, contest }: &'a Crawling,
        run: &'a Run,
        cube: &Cube,
        operands: Vec<Operands>,
        sender: Sender<Result<RecordBatch>>,
    ) -> Result<Self> {
        let grouping = |keys: &[usize]| (!keys.is_empty()).then(|| cube.grouping(keys)).transpose();
        let counter = |name| MetricBuilder::new(&run.metrics).counter(name, run.partition);
        Ok(Self {
            groupings: search.features.iter().map(|feature| grouping(&feature.keys)).try_collect()?,
            populations: Vec::new(),
            best: contest.as_ref().map(|contest| Best::new(contest, run)),
            max_regions: MraOptions::of(run.context.session_config().options()).max_regions,
            regions: AtomicU64::new(0),
            evaluated: counter("regions_evaluated"),
            pruned: counter("regions_pruned"),
            search,
            run,
            sender,
            operands,
        })
    }

    /// Makes the population columns that the output has.
    pub fn set_population(&mut self, population: &dyn Fn() -> Arc<Regions>) -> Result<()> {
        for feature in &self.search.features {
            if let Ok(field) = self.search.schema.field_with_name(&population_column(&feature.name)) {
                let table = population_for(&self.tables(&population(), &feature.name)?.into_column()?, 1)?;
                let table = datafusion::arrow::array::AsArray::as_any_dictionary(&conform(table, field.data_type())?)
                    .values()
                    .clone();
                self.populations.push((field.name().clone(), table));
            }
        }
        Ok(())
    }

    pub fn tables(&self, regions: &Regions, name: &str) -> Result<Tables> {
        let found = self.search.features.iter().zip(&self.groupings).find(|(feature, _)| feature.name == name);
        let (feature, grouping) = found.ok_or_else(|| exec_datafusion_err!("the crawl has no feature table {name}"))?;
        let groups = Groups::new(regions, grouping.as_ref());
        let mut columns = feature.key_names.iter().map(String::as_str).zip(groups.keys()?).collect_vec();
        columns.extend(feature.measures.evaluate(&self.search.aggregates, &self.operands, &groups)?);
        Tables::new(groups.offsets(), batch_of(groups.count(), columns)?)
    }

    fn slices(&self, regions: &Regions) -> Result<RecordBatch> {
        let (names, schema) = (&self.search.regions.attributes, &self.search.schema);
        let wanted = names.iter().positions(|name| schema.index_of(name).is_ok()).collect_vec();
        let attributes = regions.attributes(&wanted)?;
        assemble(schema, regions.len(), |field| {
            let name = field.name();
            if let Some(position) = wanted.iter().position(|&attribute| names[attribute] == *name) {
                return Ok(Arc::clone(&attributes[position]));
            }
            match (name.as_str(), self.populations.iter().find(|(own, _)| own == name)) {
                (SCHEMA, _) => Ok(Arc::new(regions.schema_labels(names))),
                (REGION, _) => Ok(Arc::new(regions.region_labels(names)?)),
                (DEGREE, _) => Ok(Arc::new(regions.degrees())),
                (_, Some((_, table))) => population_for(table, regions.len()),
                (feature, None) => self.tables(regions, feature)?.into_column(),
            }
        })
    }

    pub fn send(&self, regions: &Regions) -> Result<(), Stopped> {
        let admit = |slices| match &self.best {
            Some(best) => best.admit(slices),
            None => Ok(vec![slices]),
        };
        match self.slices(regions).and_then(admit) {
            Ok(batches) => batches
                .into_iter()
                .filter(|batch| batch.num_rows() > 0)
                .try_for_each(|batch| self.sender.blocking_send(Ok(batch)).map_err(|_| Stopped)),
            Err(error) => self.fail(error),
        }
    }

    fn fail(&self, error: DataFusionError) -> Result<(), Stopped> {
        // If nobody is listening any more, there is nobody to tell.
        let _ = self.sender.blocking_send(Err(error));
        Err(Stopped)
    }
}

impl Sink for Output<'_> {
    fn batch_size(&self) -> usize {
        self.run.context.session_config().batch_size().min(self.best.as_ref().map_or(usize::MAX, Best::batch_size))
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        self.send(&regions)
    }

    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped> {
        self.evaluated.add(evaluated as usize);
        self.pruned.add(pruned as usize);
        if self.regions.fetch_add(evaluated, Ordering::Relaxed) + evaluated > self.max_regions {
            return self.fail(DataFusionError::ResourcesExhausted(format!(
                "the search evaluated more than {} regions, the limit that mra.max_regions sets; \
                 add a predicate that prunes, such as n >= 100, lower max_degree, or raise the limit",
                self.max_regions
            )));
        }
        if self.sender.is_closed() { Err(Stopped) } else { Ok(()) }
    }
}
