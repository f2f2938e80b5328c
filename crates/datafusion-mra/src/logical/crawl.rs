//! The search of the region lattice: `represent` fused with the `create_relation_space` below it.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::pruning::{spelt, with_values};
use super::{BoundedExpr, Details, Needs, Operation, Pruning, RangeFunction, Rename, ValueFilter};
use crate::expr::Placeholders;
use crate::expr::spelling;
use crate::types::{Schemas, population_column, table_fields};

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
    /// The predicates that do not prune, each with the reason.
    pub unpruned: Vec<String>,
    pub values: Vec<ValueFilter>,
    /// The score of the [`TopK`](super::TopK) above, higher being better.
    pub ranking: Option<BoundedExpr>,
}

impl Crawl {
    pub fn feature(&self, name: &str) -> Option<&CrawlFeature> {
        self.features.iter().find(|feature| feature.name == name)
    }

    /// Every part of every quantity that it prunes or ranks by.
    pub fn bounded_parts(&self) -> impl Iterator<Item = &BoundedExpr> {
        self.pruning.iter().flat_map(Pruning::quantities).chain(&self.ranking).flat_map(BoundedExpr::parts)
    }

    /// The feature tables whose population the pruning needs.
    pub fn bounding_features(&self) -> impl Iterator<Item = &CrawlFeature> {
        self.bounded_parts().filter_map(|part| match part {
            BoundedExpr::Derived(_, RangeFunction::Output(call, _)) if call.needs_population => {
                self.feature(&call.feature)
            }
            _ => None,
        })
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
        let lists = [
            ("values", self.values.iter().map(|filter| spelling(&filter.condition)).join(", ")),
            ("prunes_by", self.pruning.iter().map(spelt).join(", ")),
            ("cannot_prune_by", self.unpruned.iter().join("; ")),
        ];
        details.extend(
            lists.into_iter().filter(|(_, list)| !list.is_empty()).map(|(name, list)| (name, format!("[{list}]"))),
        );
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
        let bounded = self
            .bounded_parts()
            .filter_map(|part| if let BoundedExpr::Aggregate(expr) = part { Some(expr) } else { None });
        measures.chain(bounded).for_each(|expr| needs.add_columns_of(expr));
        needs
    }

    fn bind(&mut self, parameters: &mut Placeholders) -> Result<()> {
        self.features
            .iter_mut()
            .flat_map(|feature| &mut feature.measures)
            .try_for_each(|(_, expr)| parameters.expr(expr))?;
        self.values.iter_mut().try_for_each(|filter| parameters.expr(&mut filter.condition))?;
        self.ranking = self.ranking.as_ref().map(|score| with_values(score, parameters)).transpose()?;
        for pruning in &mut self.pruning {
            *pruning = pruning.try_map(&mut |bounded, limit| {
                let mut limit = limit.clone();
                parameters.expr(&mut limit.constant)?;
                with_values(bounded, parameters).map(|bounded| Pruning::Compare(bounded, limit))
            })?;
        }
        Ok(())
    }
}
