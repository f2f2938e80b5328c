//! Says what kind of value an ordinary plan gives.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::{Details, Needs, Node, Operation};
use crate::types::Value;

/// The top of an operator that DataFusion's own nodes carry out, such as `relation_space`'s union.
/// It hands its input on as it is, under the node's schema and [stamp](crate::storage::stamp).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Declare {
    pub name: &'static str,
    pub details: Details,
}

impl Declare {
    /// The name of the one that takes a stamp off.
    pub const PLAIN_TABLE: &str = "PlainTable";

    /// The name of the one that gives dictionaries as plain columns.
    pub const DECODE: &str = "DecodeDictionaries";

    /// Only these stand above a query's `ORDER BY`.
    pub fn keeps_order(&self) -> bool {
        [Self::PLAIN_TABLE, Self::DECODE].contains(&self.name)
    }

    pub fn over(self, input: LogicalPlan, value: Value) -> Result<LogicalPlan> {
        Ok(Node::value(self, input, value)?.into_plan())
    }
}

impl Operation for Declare {
    fn name(&self) -> &'static str {
        self.name
    }

    fn details(&self) -> Details {
        self.details.clone()
    }

    fn reads(&self, output: &Schema) -> Needs {
        Needs::passing(output)
    }
}
