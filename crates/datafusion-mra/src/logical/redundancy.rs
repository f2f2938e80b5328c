//! Drops the slices that other slices make redundant.

use datafusion::arrow::datatypes::Schema;

use super::{Details, Needs, Operation};
use crate::types::{SCHEMA, Schemas};

/// Whether a slice stays depends on the others, so no rule moves a filter or a limit past this.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Redundancy {
    pub regions: Schemas,
    /// For `most_specific`: the feature table and the column that have a region's count of rows.
    pub row_count: Option<(String, String)>,
}

impl Operation for Redundancy {
    fn name(&self) -> &'static str {
        "Redundancy"
    }

    fn details(&self) -> Details {
        vec![("keeps", if self.row_count.is_some() { "most_specific" } else { "most_general" }.into())]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::passing(output);
        self.regions.names().chain([SCHEMA]).for_each(|name| needs.add(name));
        self.row_count.iter().for_each(|(feature, column)| needs.add_table(feature, [column.as_str()]));
        needs
    }
}
