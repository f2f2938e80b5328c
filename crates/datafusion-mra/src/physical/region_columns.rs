//! The columns that name a few regions, as `root_causes` and `incidents` give them.

use datafusion::arrow::array::{ArrayRef, Float64Array, UInt32Array};
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::{Region, RowSchemas, take_or_null};
use std::sync::Arc;

use crate::types::{DEGREE, REGION, SCHEMA};

pub(super) struct RegionColumns<'a> {
    names: &'a [String],
    attributes: Vec<ArrayRef>,
    schemas: RowSchemas,
}

impl<'a> RegionColumns<'a> {
    /// The dimensions have these `names`, and `regions` have positions among their `values`.
    pub fn new(names: &'a [String], regions: &[&Region], values: &[ArrayRef]) -> Result<Self> {
        let attribute = |at: usize| {
            let position =
                |region: &&Region| region.iter().find(|(dimension, _)| *dimension == at).map(|(_, position)| *position);
            take_or_null(&values[at], &regions.iter().map(position).collect())
        };
        let schemas = RowSchemas {
            distinct: regions.iter().map(|region| region.iter().map(|&(at, _)| at).collect()).collect(),
            ids: UInt32Array::from_iter_values(0..regions.len() as u32),
        };
        Ok(Self { names, attributes: (0..names.len()).map(attribute).try_collect()?, schemas })
    }

    /// The column of this name. One that is none of the regions' has the `figures`, with NULL for those that are not finite.
    pub fn or_figures(&self, name: &str, figures: impl Iterator<Item = f64>) -> Result<ArrayRef> {
        Ok(match (name, self.names.iter().position(|known| known == name)) {
            (SCHEMA, _) => self.schemas.schema_labels(self.names)?,
            (REGION, _) => self.schemas.region_labels(self.names, &self.attributes)?,
            (DEGREE, _) => self.schemas.degrees()?,
            (_, Some(at)) => Arc::clone(&self.attributes[at]),
            (_, None) => Arc::new(Float64Array::from_iter(figures.map(|figure| figure.is_finite().then_some(figure)))),
        })
    }
}
