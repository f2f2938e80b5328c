//! Hands every slice what a transformation needs of all the slices together.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::{Details, Needs, Node, Operation, TransformCall};
use crate::types::{DEGREE, Feature, Slices, population_column};

/// The values that some dimensions of a feature table have in any slice.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Times {
    /// The times travel as the population's table of this name.
    pub name: String,
    pub feature: String,
    pub columns: Vec<String>,
}

/// Adds a [population column](Feature::population_field) for each of `features` and `times`.
/// From here on a filter cannot change them, so predicates are free to move down to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Population {
    pub features: Vec<String>,
    pub times: Vec<Times>,
    /// Whether the empty region is also a slice of the output.
    pub keeps_empty_region: bool,
}

impl Population {
    /// What `calls` need.
    pub fn for_calls(calls: &[TransformCall], keeps_empty_region: bool) -> Self {
        let features =
            calls.iter().filter(|call| call.needs_population).map(|call| call.feature.clone()).unique().collect();
        Self { features, times: calls.iter().filter_map(TransformCall::times).unique().collect(), keeps_empty_region }
    }

    /// `input` gives `slices`, and is returned as it is if nothing is needed.
    pub fn over(self, input: LogicalPlan, slices: &Slices) -> Result<LogicalPlan> {
        let table = |Times { name, feature, columns }: &Times| {
            let columns =
                columns.iter().map(|column| slices.feature(feature)?.column(column).cloned()).collect::<Option<_>>()?;
            Some(Feature { name: name.clone(), columns })
        };
        let tables = self
            .features
            .iter()
            .filter_map(|name| slices.feature(name).cloned())
            .chain(self.times.iter().filter_map(table));
        let added = tables.map(|table| table.population_field()).collect_vec();
        if added.is_empty() {
            return Ok(input);
        }
        let schema = Schema::new([&input.schema().fields()[..], &added].concat());
        Ok(Node::table(self, input, schema)?.into_plan())
    }
}

impl Operation for Population {
    fn name(&self) -> &'static str {
        "Population"
    }

    fn details(&self) -> Details {
        vec![(
            "tables",
            format!("[{}]", self.features.iter().chain(self.times.iter().map(|times| &times.name)).join(", ")),
        )]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::passing(output);
        needs.add(DEGREE);
        let tables = self
            .features
            .iter()
            .map(|name| (name, name))
            .chain(self.times.iter().map(|times| (&times.name, &times.feature)));
        for (name, feature) in tables {
            if let Ok(field) = output.field_with_name(&population_column(name)) {
                needs.add_as(feature, field);
                needs.remove(field.name());
            }
        }
        needs
    }
}
