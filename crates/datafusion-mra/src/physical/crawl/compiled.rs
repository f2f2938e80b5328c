//! A [`Crawl`], compiled.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::{Aggregate, Bound, Goal, InputRows, Spec, plain_type};

use super::measures::{Aggregates, Measures};
use super::pruning::{BoundBuilder, PendingQuantity};
use crate::config::MraOptions;
use crate::logical::{Crawl, CrawlFeature, Pruning, ValueFilter};
use crate::physical::batch::{batch_of, column};
use crate::physical::compile::{Compiled, Compiler};
use crate::types::population_column;

#[derive(Debug)]
pub(crate) struct CompiledFeature {
    pub name: String,
    /// Positions among the search's keys.
    pub keys: Vec<usize>,
    pub key_names: Vec<String>,
    pub measures: Measures,
}

#[derive(Debug)]
pub(crate) struct CompiledCrawl {
    pub node: Crawl,
    /// The input columns that any feature table groups by.
    pub keys: Vec<String>,
    pub features: Vec<CompiledFeature>,
    /// The feature tables whose population is handed on, or bounds the search.
    pub shared: Vec<String>,
    pub aggregates: Aggregates,
    pub bound: Bound<PendingQuantity>,
    /// Positions among the attributes, each with a condition on its values.
    values: Vec<(usize, Compiled)>,
    pub score: Option<PendingQuantity>,
    pub spec: Spec,
    batch_size: usize,
    pub input: SchemaRef,
    /// The schema of the slices that it makes.
    pub schema: SchemaRef,
}

impl CompiledCrawl {
    pub fn new(crawl: &Crawl, session: &dyn Session, input: &SchemaRef, output: &SchemaRef) -> Result<Self> {
        let compiler = Compiler::new(session, input)?;
        let mut aggregates = Aggregates::default();
        let is_bounding = |feature: &CrawlFeature| crawl.bounding_features().contains(feature);
        let read =
            crawl.features.iter().filter(|feature| feature.is_read(output) || is_bounding(feature)).collect_vec();
        let keys = read.iter().flat_map(|feature| &feature.keys).map(|key| key.from.clone()).unique().collect_vec();
        let is_shared = |feature: &&&CrawlFeature| {
            is_bounding(feature) || output.index_of(&population_column(&feature.name)).is_ok()
        };
        let shared = read.iter().filter(is_shared).map(|feature| feature.name.clone()).collect();
        let mut features = Vec::new();
        for feature in read {
            let measures = feature
                .measures
                .iter()
                .filter(|measure| is_bounding(feature) || feature.measures_read(output).contains(measure));
            features.push(CompiledFeature {
                name: feature.name.clone(),
                keys: feature.keys.iter().filter_map(|key| keys.iter().position(|name| *name == key.from)).collect(),
                key_names: feature.keys.iter().map(|key| key.to.clone()).collect(),
                measures: aggregates.measures(&compiler, measures)?,
            });
        }

        // An attribute that no schema has is not read, and is NULL throughout.
        let type_of =
            |name: &String| input.field_with_name(name).map_or(DataType::Null, |field| field.data_type().clone());
        let measured = aggregates.kernels.clone();
        let mut builder =
            BoundBuilder { compiler: &compiler, aggregates: &mut aggregates, bounded: Vec::new(), keys: keys.len() };
        let bound = builder.bound(&Pruning::All(crawl.pruning.clone()))?;
        let score = crawl.ranking.as_ref().map(|score| builder.quantity(score)).transpose()?.flatten();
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
            aggregates: (aggregates.kernels.iter().copied())
                .filter(|kernel| measured.contains(kernel) || matches!(kernel, Aggregate::Distinct(_)))
                .collect(),
            tracks_rows: aggregates.accumulations().len() > 0,
            thresholds: MraOptions::of(session.config_options()).thresholds(),
        };
        Ok(Self {
            node: crawl.clone(),
            keys,
            features,
            shared,
            input: Arc::clone(input),
            aggregates,
            bound,
            values,
            score,
            schema: Arc::clone(output),
            spec,
            batch_size: session.config().batch_size(),
        })
    }

    /// The input columns that are attributes and nothing else, and so can come in any encoding.
    pub fn only_coded(&self) -> Vec<&str> {
        let attributes = self.node.regions.attributes.iter();
        attributes
            .filter(|name| !self.keys.contains(name) && !self.aggregates.reads(name))
            .map(String::as_str)
            .collect()
    }

    /// What it reads of a batch of its input.
    pub fn rows_of(&self, batch: &RecordBatch) -> Result<Box<dyn Iterator<Item = Result<InputRows>> + Send>> {
        let rows = batch.num_rows();
        if rows == 0 {
            return Ok(Box::new(std::iter::empty()));
        }
        let dimension =
            |name| batch.column_by_name(name).cloned().unwrap_or_else(|| new_null_array(&DataType::Null, rows));
        let read = InputRows {
            rows,
            dimensions: self.node.regions.names().map(dimension).collect(),
            keys: self.keys.iter().map(|name| column(batch, name).cloned()).try_collect()?,
            inputs: self.aggregates.inputs(batch)?,
            operands: self.aggregates.operands(batch)?,
        };
        Ok(match self.aggregates.listed_inputs() {
            listed if listed.is_empty() => Box::new(std::iter::once(Ok(read))),
            listed => Box::new(read.unnested(listed, self.batch_size).map(|rows| Ok(rows?))),
        })
    }

    /// `goal`, with those of each attribute's `values` that a region may have.
    pub fn within(&self, values: &[ArrayRef], goal: Goal) -> Goal {
        // A condition that fails on some value is left to the predicate, which may never meet that value.
        let allowed = |(attribute, condition): &(usize, Compiled)| {
            let values = Some(&values[*attribute]).filter(|values| !values.data_type().is_null())?;
            let holds = batch_of(values.len(), vec![(&self.node.regions.attributes[*attribute], Arc::clone(values))])
                .and_then(|batch| condition.holds(&batch));
            Some((*attribute, holds.ok()?.into_parts().0))
        };
        Goal { allowed: self.values.iter().filter_map(allowed).collect(), ..goal }
    }
}
