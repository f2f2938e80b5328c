//! The rows that are searched at one time, and the feature tables of their regions.

use std::cell::LazyCell;

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;
use mra_cube::units::UnitColumns;
use mra_cube::{Cube, Grouping, Groups, Regions, Threads, long_row_bytes};

use super::compiled::CompiledCrawl;
use super::measures::Method;
use super::wholes::Wholes;
use crate::expr::{Over, moments_column};
use crate::memory::MemoryBudget;
use crate::physical::accumulate::{Operands, joined};
use crate::physical::batch::{Tables, batch_of};
use crate::physical::load::loaded::{Loaded, Remains};
use crate::physical::run::Run;

/// Where an aggregate that is left to DataFusion comes from, when the rows are in memory.
enum Accumulated {
    Accumulator(Operands),
    /// A position among the cube's units.
    Units(usize),
}

pub(crate) struct Part<'a> {
    crawl: &'a CompiledCrawl,
    accumulated: Vec<Accumulated>,
    /// For each feature table, the aggregates that were computed from disk. Every region then has the same rows.
    pub known: Vec<Vec<(Method, ArrayRef)>>,
    /// How each feature table groups a region's cells. `None` for a table of one row.
    pub groupings: Vec<Option<Grouping>>,
    /// The bytes of each row's operands. Empty unless some are long.
    pub row_bytes: Vec<u32>,
    _budgets: Vec<MemoryBudget>,
}

/// What loading and searching the rows of one crawl has to work with.
#[derive(Clone, Copy)]
pub(crate) struct Searching<'a> {
    pub crawl: &'a CompiledCrawl,
    pub wholes: &'a Wholes,
    pub run: &'a Run,
    pub threads: &'a Threads,
}

impl<'a> Searching<'a> {
    /// The rows of all of `loaded`, ready to be searched. Unless it `has_operands`, the caller supplies the accumulations' results.
    pub fn part(self, loaded: Vec<Loaded>, has_operands: bool) -> Result<(Cube, Part<'a>)> {
        let Self { crawl, wholes, threads, .. } = self;
        let (mut cube, Remains { operands: mut batches, budgets }) = Loaded::into_cube(loaded, &crawl.spec, threads)?;
        if batches.is_empty() {
            let each = crawl.aggregates.accumulations().map(|(accumulation, _)| accumulation.no_operands(&crawl.input));
            batches.push(each.flatten_ok().try_collect()?);
        }
        let operands = crawl.aggregates.accumulations().enumerate().map(|(at, (accumulation, columns))| {
            let each = threads.map(&batches, |batch| wholes.filled_in(crawl, at, &batch[columns.clone()]));
            let each: Vec<_> = each.into_iter().try_collect()?;
            let columns = threads.map(0..each[0].len(), |column| joined(&each, column));
            accumulation.operands_of(columns.into_iter().try_collect()?)
        });
        let operands = operands.try_collect()?;
        drop(batches);
        let part = Part::new(crawl, &mut cube, operands, has_operands, budgets)?;
        Ok((cube, part))
    }
}

impl<'a> Part<'a> {
    /// `operands` has what each accumulation reads. The moments of tests go to `cube`, if it `tracks_rows`.
    fn new(
        crawl: &'a CompiledCrawl,
        cube: &mut Cube,
        operands: Vec<Operands>,
        tracks_rows: bool,
        budgets: Vec<MemoryBudget>,
    ) -> Result<Self> {
        let grouping = |keys: &[usize]| (!keys.is_empty()).then(|| cube.grouping(keys)).transpose();
        let groupings: Vec<_> = crawl.features.iter().map(|feature| grouping(&feature.keys)).try_collect()?;
        let (mut sources, mut units) = (Vec::new(), Vec::new());
        for (at, operands) in operands.into_iter().enumerate() {
            let readers = || crawl.features.iter().filter(|feature| feature.measures.accumulations().contains(&at));
            let is_wanted = [false, true].map(|has_keys| readers().any(|feature| feature.keys.is_empty() != has_keys));
            sources.push(match crawl.aggregates.accumulation(at).unit_columns(&operands)?.filter(|_| tracks_rows) {
                Some(columns) => {
                    units.push(UnitColumns { is_wanted, ..columns });
                    Accumulated::Units(units.len() - 1)
                }
                None => Accumulated::Accumulator(operands),
            });
        }
        let accumulated = sources.iter().filter_map(|source| match source {
            Accumulated::Accumulator(operands) => Some(operands),
            Accumulated::Units(_) => None,
        });
        let row_bytes = long_row_bytes(accumulated.flat_map(Operands::columns));
        if !units.is_empty() {
            let needs_rows = units.len() < sources.len();
            cube.add_units(units, needs_rows, &groupings)?;
        }
        Ok(Self { crawl, accumulated: sources, known: Vec::new(), groupings, row_bytes, _budgets: budgets })
    }

    pub fn tables(&self, regions: &Regions, name: &str) -> Result<Tables> {
        let found = self.crawl.features.iter().find_position(|feature| feature.name == name);
        let (position, feature) = found.ok_or_else(|| exec_datafusion_err!("the crawl has no feature table {name}"))?;
        let groups = Groups::new(regions, self.groupings[position].as_ref());
        let members = LazyCell::new(|| groups.members());
        let aggregate = |source: Method| {
            if let Some((_, values)) = self.known.get(position).into_iter().flatten().find(|(of, _)| *of == source) {
                let repeated = UInt32Array::from_iter_values((0..values.len() as u32).cycle().take(groups.count()));
                return Ok(take(values, &repeated, None)?);
            }
            match source {
                Method::Kernel(aggregate) => Ok(groups.aggregate(aggregate)?),
                Method::Accumulated(at) => match &self.accumulated[at] {
                    Accumulated::Accumulator(operands) => {
                        self.crawl.aggregates.accumulation(at).evaluate(operands, members.0, &members.1, groups.count())
                    }
                    Accumulated::Units(position) => {
                        let (states, width) = groups.unit_moments(*position);
                        let notes_shared = self.crawl.aggregates.accumulation(at).over() == Some(Over::Units);
                        moments_column(states, width, notes_shared.then(|| groups.have_shared_units(*position)))
                    }
                },
            }
        };
        let mut columns = feature.key_names.iter().map(String::as_str).zip(groups.keys()?).collect_vec();
        columns.extend(feature.measures.evaluate(groups.count(), aggregate)?);
        Tables::new(groups.offsets(), batch_of(groups.count(), columns)?)
    }
}
