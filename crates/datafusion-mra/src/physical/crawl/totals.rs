//! All that a crawl needs of the empty region.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch};
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;
use mra_cube::{Bound, Goal};

use super::load::numbered;
use super::pruning::resolved;
use super::search::Search;
use super::search_input::SearchInput;
use super::slicer::Slicer;
use super::top_k::TopKHeap;
use super::wholes::Wholes;
use crate::physical::batch::{Tables, by_position};

#[derive(Default)]
pub(crate) struct Totals {
    /// A column of one table for each of [`Search::shared`].
    tables: Vec<ArrayRef>,
    /// The empty region as a slice, if it is one.
    pub slice: Option<RecordBatch>,
}

impl Totals {
    /// Whether `search` has any use for them.
    pub fn are_needed(search: &Search) -> bool {
        search.node.regions.has_empty() || !search.shared.is_empty() || Wholes::are_needed(search)
    }

    pub fn new(search: &Search, rows: &SearchInput) -> Result<Self> {
        if !Self::are_needed(search) {
            return Ok(Self::default());
        }
        rows.with_population(|region, part| {
            let tables = search.shared.iter().map(|feature| part.tables(region, feature)?.into_column());
            let mut totals = Self { tables: tables.try_collect()?, slice: None };
            if search.node.regions.has_empty() && (rows.has_any() || search.node.totals_empty_input) {
                let slicer = Slicer::new(search, &|feature| totals.tables(search, feature))?;
                totals.slice = Some(slicer.slices(region, part)?);
            }
            Ok(totals)
        })
    }

    /// The population's table of one feature.
    pub fn tables(&self, search: &Search, feature: &str) -> Result<Tables> {
        let found = search.shared.iter().zip(&self.tables).find(|(name, _)| *name == feature);
        Tables::of(found.ok_or_else(|| exec_datafusion_err!("the crawl lacks the population of {feature}"))?.1)
    }

    /// The regions that `search` wants, now that its bounds can read the population. `best` is there for a top-k search.
    pub fn goal(&self, search: &Search, best: Option<&TopKHeap>) -> Result<Goal> {
        let quantity = |pending: &_| resolved(pending, &|feature| self.tables(search, feature));
        let bound = search
            .bound
            .try_map(&mut |pending, threshold| quantity(pending).map(|known| Bound::Compare(known, *threshold)))?;
        let ranking =
            search.score.as_ref().zip(best).map(|(score, best)| quantity(score).map(|score| best.ranking(score)));
        Ok(Goal { bound, ranking: ranking.transpose()?, ..Goal::all_of(search.node.regions.family.clone()) })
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
