//! Hands the empty region's feature tables to every slice.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::{Details, Needs, Node, Operation};
use crate::value::{DEGREE, Slices, population_column};

/// Adds a [population column](crate::value::Feature::population_field) for each of `features`.
/// From here on a filter cannot change the population, so predicates are free to move down to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Population {
    pub features: Vec<String>,
    /// Whether the empty region is also a slice of the output.
    pub keeps_empty_region: bool,
}

impl Population {
    pub fn over(self, input: LogicalPlan, slices: &Slices) -> Result<LogicalPlan> {
        let added =
            self.features.iter().filter_map(|name| slices.feature(name)).map(|feature| feature.population_field());
        let schema = Schema::new(input.schema().fields().iter().cloned().chain(added).collect_vec());
        Ok(Node::table(self, input, schema)?.into_plan())
    }
}

impl Operation for Population {
    fn name(&self) -> &'static str {
        "Population"
    }

    fn details(&self) -> Details {
        vec![("features", format!("[{}]", self.features.join(", ")))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::passing(output);
        needs.add(DEGREE);
        for feature in &self.features {
            if let Ok(field) = output.field_with_name(&population_column(feature)) {
                needs.add_as(feature, field);
                needs.remove(field.name());
            }
        }
        needs
    }
}
