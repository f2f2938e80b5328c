//! `create_relation_space(table, grouping_sets, aggregations)`

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::Function;
use crate::sql::family::Spelt;
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call};

pub(super) const CREATE_RELATION_SPACE: Function =
    Function { name: "create_relation_space", parameters: &["table", "grouping_sets", "aggregations"], build };

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let mut definitions = Definitions::new(call.required("table", |term| binder.table(term))?);
    call.optional("aggregations", |term| definitions.add_aggregations(binder, term))?;
    let Spelt { schemas, sources } =
        call.required("grouping_sets", |term| Spelt::grouping_sets(binder, term, &definitions.choices()))?;
    let dimensions = sources.iter().map(|source| definitions.column(source)).collect::<Result<_>>()?;
    definitions.into_space(schemas, dimensions)
}
