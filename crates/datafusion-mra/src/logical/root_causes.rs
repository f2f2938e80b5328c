//! `root_causes`: the few regions that explain a change.

use datafusion::arrow::datatypes::Schema;

use super::{Change, Details, Needs, Operation};
use crate::types::Schemas;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RootCauses {
    pub change: Change,
    /// Over the change's dimensions.
    pub regions: Schemas,
    pub max_causes: usize,
}

impl RootCauses {
    pub const RANK: &str = "rank";
    pub const VALUES: [&str; 3] = ["control_value", "test_value", "contribution_share"];
}

impl Operation for RootCauses {
    fn name(&self) -> &'static str {
        "RootCauses"
    }

    fn details(&self) -> Details {
        [
            vec![("regions", self.regions.to_string())],
            self.change.details(),
            vec![("max_causes", self.max_causes.to_string())],
        ]
        .concat()
    }

    fn reads(&self, _output: &Schema) -> Needs {
        self.change.reads()
    }
}
