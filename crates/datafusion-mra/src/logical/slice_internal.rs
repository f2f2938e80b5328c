//! `slice_internal_project`, `slice_internal_select` and `slice_internal_join`: plain relational
//! algebra on the tables inside each slice.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::{Details, Needs, Node, Operation};
use crate::expr::Placeholders;
use crate::types::SliceTable;
use crate::types::{Feature, Slices, Value};

/// A column of the output is a query's result if it has that name, and is handed on otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SliceInternal {
    pub name: &'static str,
    /// New feature tables, and the [slice query](SliceTable) that makes each.
    pub queries: Vec<(Feature, LogicalPlan)>,
}

impl SliceInternal {
    pub fn over(self, input: LogicalPlan, output: Slices) -> Result<LogicalPlan> {
        Ok(Node::value(self, input, Value::Slices(output))?.into_plan())
    }
}

impl Operation for SliceInternal {
    fn name(&self) -> &'static str {
        self.name
    }

    fn details(&self) -> Details {
        vec![("features", format!("{{{}}}", self.queries.iter().map(|(feature, _)| feature).join(", ")))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::default();
        for field in output.fields() {
            match self.queries.iter().find(|(feature, _)| feature.name == *field.name()) {
                Some((_, query)) => {
                    SliceTable::all_in(query).iter().flat_map(SliceTable::sources).for_each(|name| needs.add(&name))
                }
                None => needs.add_as(field.name(), field),
            }
        }
        needs
    }

    fn bind(&mut self, parameters: &mut Placeholders) -> Result<()> {
        self.queries.iter_mut().try_for_each(|(_, query)| parameters.plan(query))
    }
}
