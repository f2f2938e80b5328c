//! The rows that are searched at one time, and the feature tables of their regions.

use std::cell::LazyCell;

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;
use mra_cube::{Cube, Grouping, Groups, Regions, long_row_bytes};

use super::search::Search;
use crate::memory::MemoryBudget;
use crate::physical::accumulate::Operands;
use crate::physical::batch::{Tables, batch_of};

/// Where the aggregates that are left to DataFusion come from.
pub(crate) enum Accumulated {
    /// What each accumulation reads.
    Operands(Vec<Operands>),
    /// For each feature table, the accumulations that it has, each with its column. Every region has the same rows.
    Known(Vec<Vec<(usize, ArrayRef)>>),
}

pub(crate) struct Part<'a> {
    search: &'a Search,
    pub accumulated: Accumulated,
    /// How each feature table groups a region's cells. `None` for a table of one row.
    pub groupings: Vec<Option<Grouping>>,
    /// The bytes of each row's operands. Empty unless some are long.
    pub row_bytes: Vec<u32>,
    _budgets: Vec<MemoryBudget>,
}

impl<'a> Part<'a> {
    pub fn new(search: &'a Search, cube: &Cube, accumulated: Accumulated, budgets: Vec<MemoryBudget>) -> Result<Self> {
        let grouping = |keys: &[usize]| (!keys.is_empty()).then(|| cube.grouping(keys)).transpose();
        let groupings = search.features.iter().map(|feature| grouping(&feature.keys)).try_collect()?;
        let row_bytes = match &accumulated {
            Accumulated::Operands(operands) => long_row_bytes(operands.iter().flat_map(Operands::columns)),
            Accumulated::Known(_) => Vec::new(),
        };
        Ok(Self { search, accumulated, groupings, row_bytes, _budgets: budgets })
    }

    pub fn tables(&self, regions: &Regions, name: &str) -> Result<Tables> {
        let found = self.search.features.iter().find_position(|feature| feature.name == name);
        let (position, feature) = found.ok_or_else(|| exec_datafusion_err!("the crawl has no feature table {name}"))?;
        let groups = Groups::new(regions, self.groupings[position].as_ref());
        let members = LazyCell::new(|| groups.members());
        let accumulated = |at: usize| match &self.accumulated {
            Accumulated::Operands(operands) => {
                self.search.aggregates.accumulation(at).evaluate(&operands[at], members.0, &members.1, groups.count())
            }
            Accumulated::Known(known) => {
                let found = known[position].iter().find(|(accumulation, _)| *accumulation == at);
                let (_, values) = found.ok_or_else(|| exec_datafusion_err!("{name} lacks an aggregate"))?;
                let repeated = UInt32Array::from_iter_values((0..values.len() as u32).cycle().take(groups.count()));
                Ok(take(values, &repeated, None)?)
            }
        };
        let mut columns = feature.key_names.iter().map(String::as_str).zip(groups.keys()?).collect_vec();
        columns.extend(feature.measures.evaluate(&groups, &accumulated)?);
        Tables::new(groups.offsets(), batch_of(groups.count(), columns)?)
    }
}
