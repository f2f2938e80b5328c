//! `root_causes`: from a table's cells to the few regions that explain a change.

use datafusion::arrow::datatypes::Schema;

use super::{Details, Needs, Operation};
use crate::value::Schemas;

/// Its input has a row for each cell: the dimensions, and the [sums](Self::sum_name) of each side.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RootCauses {
    pub regions: Schemas,
    /// As the query spells it.
    pub metric: String,
    pub is_ratio: bool,
    pub max_causes: usize,
}

impl RootCauses {
    pub const RANK: &str = "rank";
    pub const VALUES: [&str; 3] = ["control_value", "test_value", "contribution_share"];
    /// Of a row's denominator `n`, and of its numerator's positive part `p` and negative part `m`. Two letters are a product.
    pub const SUMS: [&str; 8] = ["n", "nn", "p", "pp", "pn", "m", "mm", "mn"];

    pub fn sum_name(is_test: bool, sum: &str) -> String {
        format!("__{}_{sum}", if is_test { "test" } else { "control" })
    }
}

impl Operation for RootCauses {
    fn name(&self) -> &'static str {
        "RootCauses"
    }

    fn details(&self) -> Details {
        vec![
            ("regions", self.regions.to_string()),
            ("metric", self.metric.clone()),
            ("max_causes", self.max_causes.to_string()),
        ]
    }

    fn reads(&self, _output: &Schema) -> Needs {
        let mut needs = Needs::default();
        self.regions.names().for_each(|name| needs.add(name));
        Self::SUMS
            .iter()
            .for_each(|sum| [false, true].into_iter().for_each(|side| needs.add(&Self::sum_name(side, sum))));
        needs
    }
}
