//! Finding the node that a plan gets its value from.

use datafusion::logical_expr::{Expr, LogicalPlan, Projection};

/// What is left of a plan once the operators that keep a value whole are peeled off.
pub(crate) struct Origin<'a> {
    pub plan: &'a LogicalPlan,
    /// Whether a `WHERE` lies in between, so that a region may lack rows that its subregions have.
    pub is_filtered: bool,
}

pub(crate) fn origin(mut plan: &LogicalPlan) -> Origin<'_> {
    let mut is_filtered = false;
    loop {
        plan = match plan {
            LogicalPlan::SubqueryAlias(alias) => &alias.input,
            LogicalPlan::Projection(projection) if is_identity(projection) => &projection.input,
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => &sort.input,
            LogicalPlan::Filter(filter) => {
                is_filtered = true;
                &filter.input
            }
            _ => return Origin { plan, is_filtered },
        };
    }
}

fn is_identity(projection: &Projection) -> bool {
    let columns = projection.input.schema().columns();
    let is_same = |(expr, column): (&Expr, _)| expr.try_as_col() == Some(column);
    projection.expr.len() == columns.len() && projection.expr.iter().zip(&columns).all(is_same)
}
