//! `root_causes`: from a table's cells to the few regions that explain a change.

use RowTerm::{Denominator, Negative, Positive};
use datafusion::arrow::datatypes::Schema;
use itertools::Itertools;

use super::{Details, Needs, Operation};
use crate::types::Schemas;

/// The input has a row for each cell: the dimensions, and the [sums](Self::sum_name) of each side.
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
    /// The products of a row's terms that are summed.
    pub const SUMS: [&[RowTerm]; 8] = [
        &[Denominator],
        &[Denominator, Denominator],
        &[Positive],
        &[Positive, Positive],
        &[Positive, Denominator],
        &[Negative],
        &[Negative, Negative],
        &[Negative, Denominator],
    ];

    pub fn sum_name(is_test: bool, factors: &[RowTerm]) -> String {
        format!("__{}{}", if is_test { "test" } else { "control" }, factors.iter().map(|term| term.column()).join(""))
    }
}

/// What one row adds to the metric: its denominator, and the two signs of its numerator as magnitudes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum RowTerm {
    Denominator,
    Positive,
    Negative,
}

impl RowTerm {
    pub fn column(self) -> &'static str {
        match self {
            Denominator => "__denominator",
            Positive => "__positive",
            Negative => "__negative",
        }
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
