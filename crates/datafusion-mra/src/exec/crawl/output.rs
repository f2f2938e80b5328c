//! Turns the search's regions into batches of slices, and sends them on.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_plan::metrics::MetricBuilder;
use itertools::Itertools;
use mra_cube::{Cube, Goal, Regions, Sink, Stopped, Strategy};
use parking_lot::Mutex;

use super::best::Best;
use super::part::Part;
use super::totals::Totals;
use super::{Crawling, Search};
use crate::config::MraOptions;
use crate::error::cancelled;
use crate::exec::batch::{assemble, conform, population_for};
use crate::exec::plan::{Outlet, Run};
use crate::exec::tally::Tally;
use crate::value::{DEGREE, REGION, SCHEMA, population_column};

pub(super) struct Slicer<'a> {
    search: &'a Search,
    /// The population columns of the output, each with its one table.
    populations: Vec<(String, ArrayRef)>,
}

impl<'a> Slicer<'a> {
    pub fn new(search: &'a Search, totals: &Totals) -> Result<Self> {
        let mut populations = Vec::new();
        for feature in &search.shared {
            if let Ok(field) = search.schema.field_with_name(&population_column(feature)) {
                let table = population_for(&totals.tables(search, feature)?.into_column()?, 1)?;
                let table = conform(table, field.data_type())?;
                populations.push((field.name().clone(), Arc::clone(table.as_any_dictionary().values())));
            }
        }
        Ok(Self { search, populations })
    }

    pub fn slices(&self, regions: &Regions, part: &Part) -> Result<RecordBatch> {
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
                (feature, None) => part.tables(regions, feature)?.into_column(),
            }
        })
    }
}

pub(super) struct Output<'a> {
    slicer: Slicer<'a>,
    run: &'a Run,
    pub best: Option<Best<'a>>,
    outlet: Outlet,
    options: MraOptions,
    tally: Tally<'a>,
}

impl<'a> Output<'a> {
    /// Sends the empty region, if `totals` has it as a slice.
    pub fn begin(
        Crawling { search, contest }: &'a Crawling,
        run: &'a Run,
        outlet: Outlet,
        totals: &Totals,
    ) -> Result<Self> {
        let output = Self {
            slicer: Slicer::new(search, totals)?,
            best: contest.as_ref().map(|contest| Best::new(contest, run)),
            options: MraOptions::of(run.context.session_config().options()),
            tally: Tally::new(run),
            run,
            outlet,
        };
        if let Some(slice) = &totals.slice {
            output.tally.add(1, 0)?;
            output.send(slice.clone())?;
        }
        Ok(output)
    }

    /// Searches `cube`, whose rows are those of `part`, and sends what it finds.
    pub fn search(&self, cube: Cube, part: &Part, goal: &Goal) -> Result<()> {
        let chosen = || goal.strategy(&cube.values().iter().map(|values| values.len()).collect_vec());
        let strategy = self.options.strategy.order().unwrap_or_else(chosen);
        let name = match strategy {
            Strategy::DegreeFirst => "degree_first_searches",
            Strategy::DepthFirst => "depth_first_searches",
            Strategy::Optimistic => "optimistic_searches",
        };
        MetricBuilder::new(&self.run.metrics).counter(name, self.run.partition).add(1);
        let sink = PartSink { output: self, part, batch_size: self.batch_size(&cube), failure: Mutex::default() };
        cube.search(goal, strategy, &sink).map_err(|Stopped| sink.failure.into_inner().unwrap_or_else(cancelled))
    }

    /// The most regions in a batch. Each file has a dictionary of its own, so a column's keys may be too narrow for all its values.
    fn batch_size(&self, cube: &Cube) -> usize {
        let Search { spec, .. } = self.slicer.search;
        let exceeded = |(data_type, values): (&DataType, &ArrayRef)| match data_type {
            DataType::Dictionary(keys, _) => {
                let bits = 8 * keys.primitive_width()? as u32 - u32::from(keys.is_signed_integer());
                1_usize.checked_shl(bits).filter(|&most| most < values.len())
            }
            _ => None,
        };
        let by_dimensions = spec.dimensions.iter().zip(cube.values()).filter_map(exceeded);
        let by_keys = spec.keys.iter().zip(cube.key_values()).filter_map(exceeded).map(|_| 1);
        let usual = self.run.context.session_config().batch_size();
        by_dimensions.chain(by_keys).chain(self.best.as_ref().map(Best::batch_size)).fold(usual, usize::min)
    }

    fn send(&self, slices: RecordBatch) -> Result<()> {
        let batches = match &self.best {
            Some(best) => best.admit(slices)?,
            None => vec![slices],
        };
        let mut batches = batches.into_iter().filter(|batch| batch.num_rows() > 0);
        batches.try_for_each(|batch| self.outlet.blocking_send(batch))
    }
}

struct PartSink<'a> {
    output: &'a Output<'a>,
    part: &'a Part<'a>,
    batch_size: usize,
    /// The first error, which is why the search stopped.
    failure: Mutex<Option<DataFusionError>>,
}

impl PartSink<'_> {
    fn stop(&self, error: DataFusionError) -> Stopped {
        self.failure.lock().get_or_insert(error);
        Stopped
    }

    /// One thread's failure stops the others at their next call.
    fn attempt(&self, work: impl FnOnce() -> Result<()>) -> Result<(), Stopped> {
        if self.failure.lock().is_some() {
            return Err(Stopped);
        }
        work().map_err(|error| self.stop(error))
    }
}

impl Sink for PartSink<'_> {
    fn batch_size(&self) -> usize {
        self.batch_size
    }

    fn row_bytes(&self) -> &[u32] {
        &self.part.row_bytes
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        self.attempt(|| self.output.send(self.output.slicer.slices(&regions, self.part)?))
    }

    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped> {
        self.attempt(|| self.output.tally.add(evaluated, pruned))
    }
}
