//! `explain_change`: a few segments that do not overlap, and add up to a change.

use datafusion::arrow::datatypes::Schema;

use super::{Change, Details, Needs, Operation};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ExplainChange {
    pub change: Change,
    /// The table's name for each of the change's dimensions.
    pub columns: Vec<String>,
    pub max_segments: usize,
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
        "ExplainChange"
    }

    fn details(&self) -> Details {
        let dimensions = ("dimensions", format!("[{}]", self.columns.join(", ")));
        [vec![dimensions], self.change.details(), vec![("max_segments", self.max_segments.to_string())]].concat()
    }

    fn reads(&self, _output: &Schema) -> Needs {
        self.change.reads()
    }
}
