//! What workers do to the rows of a change before they are gathered.

use datafusion::arrow::datatypes::Schema;

use super::{Change, Details, Needs, Operation};

/// Adds up those rows of a change's input that are equal in all its coded columns, as far as each task has them and they fit.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PartialSums {
    pub change: Change,
}

impl Operation for PartialSums {
    fn name(&self) -> &'static str {
        "PartialSums"
    }

    fn details(&self) -> Details {
        Vec::new()
    }

    fn reads(&self, _output: &Schema) -> Needs {
        self.change.reads()
    }
}
