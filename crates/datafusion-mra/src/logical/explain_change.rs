//! `explain_change` and `explain_metric`: a few segments that do not overlap.

use datafusion::arrow::datatypes::Schema;
use mra_explain::Direction;

use super::{Change, Details, Needs, Operation};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ExplainChange {
    pub change: Change,
    /// The table's name for each of the change's dimensions.
    pub columns: Vec<String>,
    pub min_segments: usize,
    pub max_segments: usize,
    /// Set for `explain_metric`, all of whose rows are on the test side.
    pub direction: Option<Direction>,
    /// The name of each of a segment's figures. The result need not have them all.
    pub figures: Vec<String>,
}

impl ExplainChange {
    pub const RANK: &str = "rank";
    pub const SEGMENT: &str = "segment";
    pub const CONDITION: &str = "condition";
    /// The key under which the field of [`SEGMENT`](Self::SEGMENT) has the metric, for a report.
    pub const METRIC: &str = "mra.metric";

    /// The further column that labels the ranges of the dimension at `position`, if it has `bins`.
    pub fn labels(position: usize) -> String {
        format!("__bins_{position}")
    }
}

impl Operation for ExplainChange {
    fn name(&self) -> &'static str {
        if self.direction.is_some() { "ExplainMetric" } else { "ExplainChange" }
    }

    fn details(&self) -> Details {
        let dimensions = ("dimensions", format!("[{}]", self.columns.join(", ")));
        [vec![dimensions], self.change.details(), vec![("max_segments", self.max_segments.to_string())]].concat()
    }

    fn reads(&self, _output: &Schema) -> Needs {
        self.change.reads()
    }
}
