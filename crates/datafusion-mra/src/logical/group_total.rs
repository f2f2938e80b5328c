//! `sum(weight) OVER (PARTITION BY keys)`, which in DataFusion holds its whole input outside the memory pool.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::LogicalPlan;

use super::{Details, Needs, Node, Operation};

/// Gives each row a further column, `total`: the sum of `weight`, a float, over the rows that have its `keys`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct GroupTotal {
    pub keys: Vec<String>,
    pub weight: String,
    pub total: String,
}

impl GroupTotal {
    pub fn over(self, input: LogicalPlan) -> Result<LogicalPlan> {
        let total = DFSchema::try_from(Schema::new(vec![Field::new(&self.total, DataType::Float64, true)]))?;
        let schema = Arc::new(input.schema().join(&total)?);
        Ok(Node { schema, ..Node::table(self, input, Schema::empty())? }.into_plan())
    }
}

impl Operation for GroupTotal {
    fn name(&self) -> &'static str {
        "GroupTotal"
    }

    fn details(&self) -> Details {
        vec![("of", self.weight.clone()), ("by", format!("[{}]", self.keys.join(", ")))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::default();
        let passed = output.fields().iter().map(|field| field.name());
        passed.chain(&self.keys).chain([&self.weight]).for_each(|name| needs.add(name));
        needs
    }
}
