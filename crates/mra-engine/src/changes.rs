//! Makes `DELETE` and `UPDATE` change just the rows that they name.
//!
//! DataFusion hands the table whichever filters it finds in the optimized plan, and passes over the rest. A subquery
//! has become a join by then, and `WHERE false` an empty relation, so either would change every row. It also makes the
//! change as it plans, even under `EXPLAIN`.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::format::ExplainFormat;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue, exec_err, not_impl_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, Subquery, WriteOp, lit};
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::prelude::DataFrame;

fn change(plan: &LogicalPlan) -> Option<&DmlStatement> {
    match plan {
        LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update | WriteOp::Truncate) => Some(dml),
        LogicalPlan::Analyze(analyze) => change(&analyze.input),
        LogicalPlan::Explain(explain) => change(&explain.plan),
        _ => None,
    }
}

/// Any other statement comes back as it is.
pub(crate) async fn guarded(frame: DataFrame) -> Result<DataFrame> {
    let Some(change) = change(frame.logical_plan()).cloned() else { return Ok(frame) };
    let (mut state, plan) = frame.into_parts();
    if let LogicalPlan::Explain(mut explain) = plan {
        state.config_mut().options_mut().explain.logical_plan_only = true;
        explain.explain_format = ExplainFormat::Indent;
        return Ok(DataFrame::new(state, LogicalPlan::Explain(explain)));
    }
    let mut values = HashMap::new();
    for (expr, subquery) in subqueries(&change)? {
        let value = evaluated(&expr, &subquery, &state).await?;
        values.insert(expr, value);
    }
    let inline = |expr: Expr| Ok(values.get(&expr).cloned().map_or(Transformed::no(expr), Transformed::yes));
    let plan = plan.transform_down(|node| node.map_expressions(|expr| expr.transform_down(inline)))?.data;
    let state = SessionStateBuilder::from(state).with_optimizer_rules(vec![Arc::new(SimplifyExpressions::new())]);
    Ok(DataFrame::new(state.build(), plan))
}

/// The expressions that have a subquery. Fails if the table could not be told which rows are meant.
fn subqueries(change: &DmlStatement) -> Result<Vec<(Expr, Subquery)>> {
    let (mut found, statement) = (Vec::new(), change.op.name().to_uppercase());
    let mut note = |expr: &Expr| {
        let subquery = match expr {
            Expr::ScalarSubquery(subquery) => subquery,
            Expr::Exists(exists) => &exists.subquery,
            Expr::InSubquery(among) => &among.subquery,
            Expr::SetComparison(_) => return not_impl_err!("{statement} with ANY or ALL of a subquery; use IN"),
            _ => return Ok(TreeNodeRecursion::Continue),
        };
        if !subquery.outer_ref_columns.is_empty() {
            return not_impl_err!("{statement} with a subquery that names a column of {}; use IN", change.table_name);
        }
        found.push((expr.clone(), subquery.clone()));
        Ok(TreeNodeRecursion::Continue)
    };
    change.input.apply(|node| match node {
        LogicalPlan::Filter(_) | LogicalPlan::Projection(_) => node.apply_expressions(|expr| expr.apply(&mut note)),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::TableScan(_) | LogicalPlan::EmptyRelation(_) => {
            Ok(TreeNodeRecursion::Continue)
        }
        _ => not_impl_err!("{statement} with a LIMIT or a join; say which rows with WHERE"),
    })?;
    Ok(found)
}

/// `expr`, with the rows of its `subquery` as literals.
async fn evaluated(expr: &Expr, subquery: &Subquery, state: &SessionState) -> Result<Expr> {
    let rows = DataFrame::new(state.clone(), subquery.subquery.as_ref().clone());
    let data_type = rows.schema().fields().first().map(|field| field.data_type().clone());
    Ok(match (expr, data_type) {
        (Expr::InSubquery(among), _) => match literals(&rows.distinct()?.collect().await?)? {
            none if none.is_empty() => lit(among.negated),
            values => among.expr.as_ref().clone().in_list(values, among.negated),
        },
        (Expr::ScalarSubquery(_), Some(data_type)) => match &literals(&rows.limit(0, Some(2))?.collect().await?)?[..] {
            [] => lit(ScalarValue::try_from(data_type)?),
            [value] => value.clone(),
            _ => return exec_err!("a subquery that stands for one value has several rows"),
        },
        (other, _) => {
            let is_negated = matches!(other, Expr::Exists(exists) if exists.negated);
            lit((rows.limit(0, Some(1))?.count().await? > 0) != is_negated)
        }
    })
}

fn literals(batches: &[RecordBatch]) -> Result<Vec<Expr>> {
    let rows = batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row)));
    rows.map(|(batch, row)| ScalarValue::try_from_array(batch.column(0), row).map(lit)).collect()
}
