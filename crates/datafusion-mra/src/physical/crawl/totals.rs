//! All that a crawl needs of the empty region.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch};
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;
use mra_cube::{Bound, Goal};

use super::compiled::CompiledCrawl;
use super::pruning::resolved;
use super::search_input::SearchInput;
use super::slicer::Slicer;
use super::top_k::TopKHeap;
use super::wholes::Wholes;
use crate::physical::batch::{Tables, by_position, numbered};

#[derive(Default)]
pub(crate) struct Totals {
    /// A column of one table for each of [`CompiledCrawl::shared`].
    tables: Vec<ArrayRef>,
    /// The empty region as a slice, if it is one.
    pub slice: Option<RecordBatch>,
}

impl Totals {
    /// Whether `crawl` has any use for them.
    pub fn are_needed(crawl: &CompiledCrawl) -> bool {
        crawl.node.regions.has_empty() || !crawl.shared.is_empty() || Wholes::are_needed(crawl)
    }

    pub fn new(crawl: &CompiledCrawl, rows: &SearchInput) -> Result<Self> {
        if !Self::are_needed(crawl) {
            return Ok(Self::default());
        }
        rows.with_population(|region, part| {
            let tables = crawl.shared.iter().map(|feature| part.tables(region, feature)?.into_column());
            let mut totals = Self { tables: tables.try_collect()?, slice: None };
            if crawl.node.regions.has_empty() && (rows.has_any() || crawl.node.totals_empty_input) {
                let slicer = Slicer::new(crawl, &|feature| totals.tables(crawl, feature))?;
                totals.slice = Some(slicer.slices(region, part)?);
            }
            Ok(totals)
        })
    }

    /// The population's table of one feature.
    pub fn tables(&self, crawl: &CompiledCrawl, feature: &str) -> Result<Tables> {
        let found = crawl.shared.iter().zip(&self.tables).find(|(name, _)| *name == feature);
        Tables::of(found.ok_or_else(|| exec_datafusion_err!("the crawl lacks the population of {feature}"))?.1)
    }

    /// The regions that `crawl` wants, now that its bounds can read the population. `best` is there for a top-k search.
    pub fn goal(&self, crawl: &CompiledCrawl, best: Option<&TopKHeap>) -> Result<Goal> {
        let quantity = |pending: &_| resolved(pending, &|feature| self.tables(crawl, feature));
        let bound = crawl
            .bound
            .try_map(&mut |pending, threshold| quantity(pending).map(|known| Bound::Compare(known, *threshold)))?;
        let ranking =
            crawl.score.as_ref().zip(best).map(|(score, best)| quantity(score).map(|score| best.ranking(score)));
        Ok(Goal { bound, ranking: ranking.transpose()?, ..Goal::all_of(crawl.node.regions.family.clone()) })
    }

    /// The form in which they travel: the tables, then any slice's columns and one more, since it may have none.
    pub fn to_arrays(&self) -> Vec<ArrayRef> {
        let slice = self.slice.iter().map(|slice| [slice.columns(), &[Arc::new(NullArray::new(1))]].concat());
        self.tables.iter().cloned().chain(slice.flatten()).collect()
    }

    pub fn from_arrays(crawl: &CompiledCrawl, mut tables: Vec<ArrayRef>) -> Result<Self> {
        let columns = Some(tables.split_off(crawl.shared.len())).filter(|columns| !columns.is_empty());
        let slice = columns.map(|columns| by_position(&numbered(columns.into_iter())?, &crawl.schema)).transpose()?;
        Ok(Self { tables, slice })
    }
}
