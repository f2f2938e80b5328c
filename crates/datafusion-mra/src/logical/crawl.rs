//! The search of the region lattice: `represent` fused with the `create_relation_space` below it.

use std::fmt;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, Operator as Comparison};
use itertools::Itertools;

use super::{Details, Needs, Operation, Parameters, Rename, TransformCall};
use crate::expressions::spelling;
use crate::value::{Schemas, population_column, table_fields};

/// A feature table, as an aggregation of each region's rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CrawlFeature {
    pub name: String,
    /// The input columns that it groups by, and its names for them.
    pub keys: Vec<Rename>,
    /// Names, and expressions of aggregates over the input.
    pub measures: Vec<(String, Expr)>,
}

impl CrawlFeature {
    /// Whether `output` has this table, as the slices' own or as the population's.
    pub fn is_read(&self, output: &Schema) -> bool {
        self.columns_in(output).next().is_some()
    }

    /// The measures that `output` has.
    pub fn measures_read<'a>(&'a self, output: &'a Schema) -> impl Iterator<Item = &'a (String, Expr)> {
        self.measures.iter().filter(|(name, _)| self.columns_in(output).any(|fields| fields.find(name).is_some()))
    }

    fn columns_in<'a>(&self, output: &'a Schema) -> impl Iterator<Item = &'a datafusion::arrow::datatypes::Fields> {
        let names = [self.name.clone(), population_column(&self.name)];
        names.into_iter().filter_map(|name| table_fields(output.field_with_name(&name).ok()?.data_type()))
    }
}

/// A number whose range over a region's subregions follows from the region's own aggregates.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reach {
    /// A count, sum, minimum or maximum over the input.
    Aggregate(Expr),
    /// A column that a transformation declares a bound for, given the ranges of `inputs`.
    Output { call: Box<TransformCall>, column: usize, inputs: Vec<Reach> },
}

impl Reach {
    pub fn aggregates(&self) -> Vec<&Expr> {
        match self {
            Self::Aggregate(aggregate) => vec![aggregate],
            Self::Output { inputs, .. } => inputs.iter().flat_map(Self::aggregates).collect(),
        }
    }

    /// The calls whose bounds it uses.
    pub fn calls(&self) -> Vec<&TransformCall> {
        match self {
            Self::Aggregate(_) => Vec::new(),
            Self::Output { call, inputs, .. } => inputs.iter().flat_map(Self::calls).chain([call.as_ref()]).collect(),
        }
    }

    fn bind(&mut self, parameters: &mut Parameters) -> Result<()> {
        match self {
            Self::Aggregate(aggregate) => parameters.expr(aggregate),
            Self::Output { call, inputs, .. } => {
                call.bind(parameters)?;
                inputs.iter_mut().try_for_each(|input| input.bind(parameters))
            }
        }
    }
}

/// A condition that every wanted region meets, and that can rule out whole subtrees.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Pruning {
    /// `reach comparison constant`, where the predicate calls the left side `name`.
    Compare {
        name: String,
        reach: Box<Reach>,
        comparison: Comparison,
        constant: Box<Expr>,
    },
    All(Vec<Pruning>),
    Any(Vec<Pruning>),
}

impl Pruning {
    pub fn reaches(&self) -> Vec<&Reach> {
        match self {
            Self::Compare { reach, .. } => vec![reach],
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::reaches).collect(),
        }
    }

    fn bind(&mut self, parameters: &mut Parameters) -> Result<()> {
        match self {
            Self::Compare { reach, constant, .. } => reach.bind(parameters).and_then(|()| parameters.expr(constant)),
            Self::All(parts) | Self::Any(parts) => parts.iter_mut().try_for_each(|part| part.bind(parameters)),
        }
    }
}

impl fmt::Display for Pruning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Compare { name, comparison, constant, .. } => write!(f, "{name} {comparison} {}", spelling(constant)),
            Self::All(parts) => write!(f, "({})", parts.iter().join(" AND ")),
            Self::Any(parts) => write!(f, "({})", parts.iter().join(" OR ")),
        }
    }
}

/// Gives slices straight from a table, in one scan. It also makes any population columns in its schema.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Crawl {
    /// The input has a column for each attribute.
    pub regions: Schemas,
    pub features: Vec<CrawlFeature>,
    /// Whether the empty region is a slice even when the input has no rows, as a total is in SQL.
    pub totals_empty_input: bool,
    /// All of these hold for a wanted region.
    pub pruning: Vec<Pruning>,
}

impl Crawl {
    pub fn feature(&self, name: &str) -> Option<&CrawlFeature> {
        self.features.iter().find(|feature| feature.name == name)
    }

    pub fn reaches(&self) -> impl Iterator<Item = &Reach> {
        self.pruning.iter().flat_map(Pruning::reaches)
    }

    /// The feature tables whose population the pruning needs.
    pub fn bounding_features(&self) -> impl Iterator<Item = &CrawlFeature> {
        let calls = self.reaches().flat_map(Reach::calls).filter(|call| call.needs_population);
        calls.filter_map(|call| self.feature(&call.feature))
    }
}

impl Operation for Crawl {
    fn name(&self) -> &'static str {
        "Crawl"
    }

    fn details(&self) -> Details {
        let feature = |feature: &CrawlFeature| {
            let keys = feature.keys.iter().map(|key| key.to.clone());
            format!(
                "{}: [{}]",
                feature.name,
                keys.chain(feature.measures.iter().map(|(_, expr)| spelling(expr))).join(", ")
            )
        };
        let mut details = vec![
            ("regions", self.regions.to_string()),
            ("features", format!("{{{}}}", self.features.iter().map(feature).join(", "))),
        ];
        details
            .extend((!self.pruning.is_empty()).then(|| ("prunes_by", format!("[{}]", self.pruning.iter().join(", ")))));
        details
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::default();
        self.regions
            .family
            .attributes()
            .into_iter()
            .for_each(|attribute| needs.add(&self.regions.attributes[attribute]));
        for feature in self.features.iter().filter(|feature| feature.is_read(output)).chain(self.bounding_features()) {
            feature.keys.iter().for_each(|key| needs.add(&key.from));
        }
        let read = self.features.iter().flat_map(|feature| feature.measures_read(output));
        let measures = read.chain(self.bounding_features().flat_map(|feature| &feature.measures)).map(|(_, expr)| expr);
        measures.chain(self.reaches().flat_map(Reach::aggregates)).for_each(|expr| needs.add_columns_of(expr));
        needs
    }

    fn bind(&mut self, parameters: &mut Parameters) -> Result<()> {
        self.features
            .iter_mut()
            .flat_map(|feature| &mut feature.measures)
            .try_for_each(|(_, expr)| parameters.expr(expr))?;
        self.pruning.iter_mut().try_for_each(|pruning| pruning.bind(parameters))
    }
}
