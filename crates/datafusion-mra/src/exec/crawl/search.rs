//! A [`Crawl`], compiled.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::{Goal, Spec, Thresholds, plain_type};

use super::best::Best;
use super::measures::{Aggregates, Measures};
use super::pruning::{Gauge, Limit, LimitBuilder};
use super::totals::Totals;
use crate::config::MraOptions;
use crate::exec::batch::batch_of;
use crate::exec::compile::{Compiled, Compiler};
use crate::logical::{Crawl, CrawlFeature, Pruning, ValueFilter};
use crate::value::{Schemas, population_column};

#[derive(Debug)]
pub(super) struct Feature {
    pub(super) name: String,
    /// Positions among the search's keys.
    pub(super) keys: Vec<usize>,
    pub(super) key_names: Vec<String>,
    pub(super) measures: Measures,
}

#[derive(Debug)]
pub(in crate::exec) struct Search {
    pub(super) regions: Schemas,
    pub(super) totals_empty_input: bool,
    /// The input columns that any feature table groups by.
    pub(super) keys: Vec<String>,
    pub(super) features: Vec<Feature>,
    /// The feature tables whose population is handed on, or bounds the search.
    pub(super) shared: Vec<String>,
    pub(super) aggregates: Aggregates,
    limit: Limit,
    /// Positions among the attributes, each with a condition on its values.
    values: Vec<(usize, Compiled)>,
    score: Option<Gauge>,
    pub(super) spec: Spec,
    pub(super) input: SchemaRef,
    /// Of the slices that it makes.
    pub(super) schema: SchemaRef,
}

impl Search {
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
            features.push(Feature {
                name: feature.name.clone(),
                keys: feature.keys.iter().filter_map(|key| keys.iter().position(|name| *name == key.from)).collect(),
                key_names: feature.keys.iter().map(|key| key.to.clone()).collect(),
                measures: aggregates.measures(&compiler, measures)?,
            });
        }

        // An attribute that no schema has is not read, and is NULL throughout.
        let type_of =
            |name: &String| input.field_with_name(name).map_or(DataType::Null, |field| field.data_type().clone());
        let mut builder = LimitBuilder { compiler: &compiler, aggregates: &mut aggregates, bounded: Vec::new() };
        let limit = builder.limit(&Pruning::All(crawl.pruning.clone()))?;
        let score = crawl.ranking.as_ref().map(|score| builder.gauge(score)).transpose()?.flatten();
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
            aggregates: aggregates.kernels.clone(),
            tracks_rows: aggregates.accumulations().len() > 0,
            thresholds: Thresholds::divided_by(MraOptions::of(session.config_options()).threshold_divisor),
        };
        Ok(Self {
            regions: crawl.regions.clone(),
            totals_empty_input: crawl.totals_empty_input,
            keys,
            features,
            shared,
            input: Arc::clone(input),
            aggregates,
            limit,
            values,
            score,
            schema: Arc::clone(output),
            spec,
        })
    }

    /// Its spec for rows in which only `attributes` have kept their values.
    pub(super) fn spec_for(&self, attributes: &[usize]) -> Spec {
        let type_of =
            |(at, own): (usize, &DataType)| if attributes.contains(&at) { own.clone() } else { DataType::Null };
        Spec { dimensions: self.spec.dimensions.iter().enumerate().map(type_of).collect(), ..self.spec.clone() }
    }

    /// The regions that are wanted, whatever their values. `best` is there for a top-k search.
    pub(super) fn goal(&self, totals: &Totals, best: Option<&Best>) -> Result<Goal> {
        let tables = |feature: &str| totals.tables(self, feature);
        let mut goal = Goal { bound: self.limit.bound(&tables)?, ..Goal::all_of(self.regions.family.clone()) };
        if let Some((score, best)) = self.score.as_ref().zip(best) {
            goal.ranking = Some(best.ranking(score.quantity(&tables)?));
        }
        Ok(goal)
    }

    /// `goal`, with those of each attribute's `values` that a region may have.
    pub(super) fn within(&self, values: &[ArrayRef], goal: Goal) -> Goal {
        // A condition that fails on some value is left to the predicate, which may never meet that value.
        let allowed = |(attribute, condition): &(usize, Compiled)| {
            let values = Some(&values[*attribute]).filter(|values| !values.data_type().is_null())?;
            let holds = batch_of(values.len(), vec![(&self.regions.attributes[*attribute], Arc::clone(values))])
                .and_then(|batch| condition.holds(&batch));
            Some((*attribute, holds.ok()?.into_parts().0))
        };
        Goal { allowed: self.values.iter().filter_map(allowed).collect(), ..goal }
    }
}
