//! Turns the search's regions into a batch of slices.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::Regions;

use super::compiled::CompiledCrawl;
use super::part::Part;
use super::pruning::Populations;
use crate::physical::batch::{assemble, conform, population_for};
use crate::types::{DEGREE, REGION, SCHEMA, population_column};

pub(crate) struct Slicer<'a> {
    pub crawl: &'a CompiledCrawl,
    /// The population columns of the output, each with its one table.
    populations: Vec<(String, ArrayRef)>,
}

impl<'a> Slicer<'a> {
    pub fn new(crawl: &'a CompiledCrawl, tables: &Populations) -> Result<Self> {
        let mut populations = Vec::new();
        for feature in &crawl.shared {
            if let Ok(field) = crawl.schema.field_with_name(&population_column(feature)) {
                let table = population_for(&tables(feature)?.into_column()?, 1)?;
                let table = conform(table, field.data_type())?;
                populations.push((field.name().clone(), Arc::clone(table.as_any_dictionary().values())));
            }
        }
        Ok(Self { crawl, populations })
    }

    pub fn slices(&self, regions: &Regions, part: &Part) -> Result<RecordBatch> {
        let (names, schema) = (&self.crawl.node.regions.attributes, &self.crawl.schema);
        let wanted = names.iter().positions(|name| schema.index_of(name).is_ok()).collect_vec();
        let attributes = regions.attributes(&wanted)?;
        assemble(schema, regions.len(), |field| {
            let name = field.name();
            if let Some(position) = wanted.iter().position(|&attribute| names[attribute] == *name) {
                return Ok(Arc::clone(&attributes[position]));
            }
            match (name.as_str(), self.populations.iter().find(|(column, _)| column == name)) {
                (SCHEMA, _) => Ok(Arc::new(regions.schema_labels(names))),
                (REGION, _) => Ok(Arc::new(regions.region_labels(names)?)),
                (DEGREE, _) => Ok(Arc::new(regions.degrees())),
                (_, Some((_, table))) => population_for(table, regions.len()),
                (feature, None) => part.tables(regions, feature)?.into_column(),
            }
        })
    }
}
