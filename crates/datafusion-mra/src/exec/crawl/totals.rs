//! All that a crawl needs of the empty region.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch};
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;

use super::Search;
use super::load::numbered;
use super::output::Slicer;
use super::rows::Rows;
use crate::exec::batch::{Tables, by_position};

#[derive(Default)]
pub(super) struct Totals {
    /// A column of one table for each of [`Search::shared`].
    tables: Vec<ArrayRef>,
    /// The empty region as a slice, if it is one.
    pub slice: Option<RecordBatch>,
}

impl Totals {
    /// Whether `search` has any use for them.
    pub fn are_needed(search: &Search) -> bool {
        search.regions.has_empty() || !search.shared.is_empty()
    }

    pub fn new(search: &Search, rows: &Rows) -> Result<Self> {
        if !Self::are_needed(search) {
            return Ok(Self::default());
        }
        rows.with_population(|region, part| {
            let tables = search.shared.iter().map(|feature| part.tables(region, feature)?.into_column());
            let mut totals = Self { tables: tables.try_collect()?, slice: None };
            if search.regions.has_empty() && (rows.has_any() || search.totals_empty_input) {
                totals.slice = Some(Slicer::new(search, &totals)?.slices(region, part)?);
            }
            Ok(totals)
        })
    }

    /// The population's table of one feature.
    pub fn tables(&self, search: &Search, feature: &str) -> Result<Tables> {
        let found = search.shared.iter().zip(&self.tables).find(|(name, _)| *name == feature);
        Tables::of(found.ok_or_else(|| exec_datafusion_err!("the crawl lacks the population of {feature}"))?.1)
    }

    /// The form in which they travel: the tables, then any slice's columns and one more, since it may have none.
    pub fn to_arrays(&self) -> Vec<ArrayRef> {
        let slice = self.slice.iter().map(|slice| [slice.columns(), &[Arc::new(NullArray::new(1))]].concat());
        self.tables.iter().cloned().chain(slice.flatten()).collect()
    }

    pub fn from_arrays(search: &Search, mut tables: Vec<ArrayRef>) -> Result<Self> {
        let columns = Some(tables.split_off(search.shared.len())).filter(|columns| !columns.is_empty());
        let slice = columns.map(|columns| by_position(&numbered(columns.into_iter())?, &search.schema)).transpose()?;
        Ok(Self { tables, slice })
    }
}
