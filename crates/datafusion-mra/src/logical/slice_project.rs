//! `slice_project`: some of the region schemas and feature tables.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use mra_cube::Family;

use super::{Details, Needs, Node, Operation, Rename};
use crate::types::{Attribute, DEGREE, Feature, REGION, SCHEMA, Schemas, Slices, Value, named, names, table_fields};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SliceProject {
    pub input_regions: Schemas,
    pub regions: Schemas,
    /// The position in `input_regions` of each attribute of `regions`.
    pub sources: Vec<usize>,
    pub features: Vec<Rename>,
    /// Columns that change their names, each with its table's new name.
    pub columns: Vec<(String, Rename)>,
}

impl SliceProject {
    /// `sources` has the name in `slices` of each attribute of `regions`.
    pub fn new(slices: &Slices, regions: Schemas, sources: &[String], features: Vec<Rename>) -> Self {
        let sources =
            sources.iter().filter_map(|source| names(&slices.attributes).position(|name| name == source)).collect();
        Self { input_regions: slices.regions(), regions, sources, features, columns: Vec::new() }
    }

    /// The input's name for a column of an output table.
    pub fn column_source<'a>(&'a self, feature: &str, column: &'a str) -> &'a str {
        self.columns
            .iter()
            .find(|(table, rename)| table == feature && rename.to == column)
            .map_or(column, |(_, rename)| &rename.from)
    }

    /// `input` gives `slices`.
    pub fn over(self, input: LogicalPlan, slices: &Slices) -> Result<LogicalPlan> {
        if let Some(missing) = self.kept()?.difference(&slices.family)?.schemas().next() {
            let (missing, present) = (self.input_regions.spelling(&missing), self.input_regions.listing());
            return plan_err!("the slices have no region schema {missing}; they have {present}");
        }
        let attributes = self
            .sources
            .iter()
            .zip(self.regions.names())
            .map(|(&source, name)| slices.attributes[source].renamed(name))
            .collect_vec();
        let feature = |rename: &Rename| {
            let column = |column: &Attribute| match self
                .columns
                .iter()
                .find(|(table, renamed)| *table == rename.to && renamed.from == column.name())
            {
                Some((_, renamed)) => column.renamed(&renamed.to),
                None => column.clone(),
            };
            Some(Feature {
                name: rename.to.clone(),
                columns: slices.feature(&rename.from)?.columns.iter().map(column).collect(),
            })
        };
        let renamed = self
            .regions
            .names()
            .filter(|name| named(&attributes, name).is_some_and(|attribute| attribute.is_dimension()));
        let output = Slices {
            family: self.regions.family.clone(),
            features: self.features.iter().filter_map(feature).collect(),
            dimensions: renamed.map(Into::into).chain(slices.dimensions.iter().cloned()).unique().collect(),
            attributes,
        };
        Ok(Node::value(self, input, Value::Slices(output))?.into_plan())
    }

    /// The region schemas that stay, over the input's attributes.
    pub fn kept(&self) -> Result<Family> {
        Ok(self.regions.family.renumber(&self.sources.iter().copied().map(Some).collect_vec())?)
    }

    /// Whether `_schema` and `_region` change, because attributes are reordered or renamed.
    pub fn relabels(&self) -> bool {
        !self.sources.is_sorted()
            || !self.regions.names().eq(self.sources.iter().map(|&source| &self.input_regions.attributes[source]))
    }

    /// The input column that an output column comes from.
    pub fn source_of<'a>(&'a self, name: &'a str) -> &'a str {
        match self.regions.names().position(|attribute| attribute == name) {
            Some(position) => &self.input_regions.attributes[self.sources[position]],
            None => self.features.iter().find(|feature| feature.to == name).map_or(name, |feature| &feature.from),
        }
    }
}

impl Operation for SliceProject {
    fn name(&self) -> &'static str {
        "SliceProject"
    }

    fn details(&self) -> Details {
        vec![
            ("regions", self.regions.to_string()),
            ("features", format!("[{}]", self.features.iter().map(|feature| &feature.to).join(", "))),
        ]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::default();
        for field in output.fields() {
            let source = self.source_of(field.name());
            match table_fields(field.data_type()) {
                Some(columns) => needs
                    .add_table(source, columns.iter().map(|column| self.column_source(field.name(), column.name()))),
                None => needs.add(source),
            }
        }
        if self.regions != self.input_regions {
            needs.add(SCHEMA);
        }
        if self.relabels() && needs.has(REGION) {
            needs.remove(REGION);
            self.regions.names().chain([DEGREE]).for_each(|name| needs.add(self.source_of(name)));
        }
        needs
    }
}
