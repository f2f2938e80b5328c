//! `slice_project`: some of the region schemas and feature tables.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use mra_cube::Family;

use super::{Details, Needs, Node, Operation, Rename};
use crate::value::{DEGREE, Feature, REGION, SCHEMA, Schemas, Slices, Value, named};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SliceProject {
    pub input_regions: Schemas,
    pub regions: Schemas,
    /// The position in `input_regions` of each attribute of `regions`.
    pub sources: Vec<usize>,
    pub features: Vec<Rename>,
}

impl SliceProject {
    /// Keeps every region, and these feature tables.
    pub fn of_features(slices: &Slices, features: Vec<Rename>) -> Self {
        Self {
            input_regions: slices.regions(),
            regions: slices.regions(),
            sources: (0..slices.attributes.len()).collect(),
            features,
        }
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
            slices.feature(&rename.from).map(|feature| Feature { name: rename.to.clone(), ..feature.clone() })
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
        match self.regions.names().position(|own| own == name) {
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
        output.fields().iter().for_each(|field| needs.add_as(self.source_of(field.name()), field));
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
