//! What the optimizer can tell about a condition without any data.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion::physical_expr::create_physical_expr;

use crate::expr::{coerced, division, without_wrapping};

/// Whether `condition` cannot be true while the columns that `is_null` picks are all NULL.
pub(super) fn rejects_nulls(condition: &Expr, is_null: &dyn Fn(&str) -> bool) -> bool {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            rejects_nulls(left, is_null) || rejects_nulls(right, is_null)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            rejects_nulls(left, is_null) && rejects_nulls(right, is_null)
        }
        Expr::IsNotNull(inner) | Expr::IsTrue(inner) | Expr::IsFalse(inner) => becomes_null(inner, is_null),
        other => becomes_null(other, is_null),
    }
}

fn becomes_null(expr: &Expr, is_null: &dyn Fn(&str) -> bool) -> bool {
    let of = |part: &Expr| becomes_null(part, is_null);
    match expr {
        Expr::Column(column) => is_null(&column.name),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            (op.negate().is_some() || op.is_numerical_operators())
                && op.returns_null_on_null()
                && (of(left) || of(right))
        }
        Expr::Not(inner) | Expr::Negative(inner) => of(inner),
        Expr::Cast(cast) => of(&cast.expr),
        Expr::Between(between) => of(&between.expr),
        Expr::InList(list) => !list.list.is_empty() && of(&list.expr),
        Expr::Like(like) => of(&like.expr),
        Expr::ScalarFunction(call) if *call.func == *datafusion::functions::math::abs() => call.args.iter().any(of),
        other => division(other).is_some_and(|(dividend, divisor)| of(dividend) || of(divisor)),
    }
}

/// The positions of the `values` of the column `name` for which `condition` is true.
/// It fails where the condition waits for a placeholder.
pub(super) fn true_for(condition: &Expr, name: &str, values: ArrayRef) -> Result<Vec<usize>> {
    let batch = RecordBatch::try_from_iter([(name, values)])?;
    let schema = Arc::new(DFSchema::try_from(batch.schema())?);
    let compiled = create_physical_expr(
        &without_wrapping(coerced(condition, &schema)?, &schema)?,
        &schema,
        &ExecutionProps::new(),
        &PhysicalPlanningContext::default(),
    )?;
    let holds = compiled.evaluate(&batch)?.into_array(batch.num_rows())?;
    Ok(holds
        .as_boolean_opt()
        .into_iter()
        .flatten()
        .enumerate()
        .filter(|(_, holds)| *holds == Some(true))
        .map(|(position, _)| position)
        .collect())
}
