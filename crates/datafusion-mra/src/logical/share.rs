//! Computes an input once, for a query that reads it several times.

use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::{Details, Needs, Node, Operation, Operator};
use crate::expr::has_subquery;
use crate::types::Value;

/// The copies of this node in one plan all give the rows of whichever is read first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Share {
    pub id: u64,
    /// All the input's columns, since another copy may read others.
    columns: Vec<String>,
}

impl Share {
    /// `input`, which gives `value`, such that every use of it has the same rows.
    pub fn over(input: LogicalPlan, value: Value) -> Result<LogicalPlan> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        if is_repeatable(&input) {
            return Ok(input);
        }
        let columns = input.schema().fields().iter().map(|field| field.name().clone()).collect();
        Ok(Node::value(Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), columns }, input, value)?.into_plan())
    }
}

/// Whether `plan` is known to give the same rows each time. A sum of floats does not, nor does `LIMIT` or `random()`.
fn is_repeatable(plan: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let is_steady = match (plan, Node::of(plan).map(|node| (&node.operator, &node.guard))) {
        (_, Some((Operator::Share(_), None))) => return true,
        (_, Some((Operator::Declare(_) | Operator::Relation(_), None))) => true,
        (TableScan(scan), _) => scan.fetch.is_none() && scan.source.get_logical_plan().is_none(),
        (Filter(_) | Join(_) | Projection(_) | SubqueryAlias(_) | Union(_) | Values(_), _) => true,
        _ => false,
    };
    is_steady
        && !plan.expressions().iter().any(|expr| expr.is_volatile() || has_subquery(expr))
        && plan.inputs().into_iter().all(is_repeatable)
}

impl Operation for Share {
    fn name(&self) -> &'static str {
        "Share"
    }

    fn details(&self) -> Details {
        Vec::new()
    }

    fn reads(&self, _output: &Schema) -> Needs {
        let mut needs = Needs::default();
        self.columns.iter().for_each(|column| needs.add(column));
        needs
    }
}
