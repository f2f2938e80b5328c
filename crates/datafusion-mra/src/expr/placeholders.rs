//! Placeholders in the expressions and plans that an operator keeps to itself.

use std::collections::HashMap;

use datafusion::common::metadata::ScalarAndMetadata;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ParamValues, Result, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

/// Finds the placeholders in private expressions and plans, and fills in those that have values.
#[derive(Default)]
pub(crate) struct Placeholders {
    pub found: Vec<Expr>,
    pub values: HashMap<String, ScalarAndMetadata>,
}

/// A placeholder's name without its `$`.
pub(crate) fn parameter_name(id: &str) -> String {
    id.chars().skip(1).collect()
}

/// Fails if a parameter's value has made fractions of `old`, whose column has an integer's type for good.
pub(crate) fn check_still_whole(old: &Expr, new: &Expr, schema: &DFSchema) -> Result<()> {
    if old.exists(|part| Ok(matches!(part, Expr::Placeholder(_))))?
        && old.get_type(schema).is_ok_and(|was| was.is_integer())
        && new.get_type(schema).is_ok_and(|is| is.is_floating() || is.is_decimal())
    {
        return plan_err!(
            "{} was planned for a whole number; cast the parameter, as in CAST($1 AS DOUBLE)",
            old.schema_name()
        );
    }
    Ok(())
}

impl Placeholders {
    pub fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        let bind = |expr: Expr| {
            let Expr::Placeholder(placeholder) = &expr else { return Ok(Transformed::no(expr)) };
            Ok(match self.values.get(&parameter_name(&placeholder.id)) {
                Some(bound) => Transformed::yes(Expr::Literal(bound.value.clone(), bound.metadata.clone())),
                None => {
                    self.found.push(expr.clone());
                    Transformed::no(expr)
                }
            })
        };
        *expr = std::mem::take(expr).transform_up(bind)?.data;
        Ok(())
    }

    pub fn plan(&mut self, plan: &mut LogicalPlan) -> Result<()> {
        if !self.values.is_empty() {
            *plan = std::mem::take(plan).replace_params_with_values(&ParamValues::Map(self.values.clone()))?;
        }
        let visit = |plan: &LogicalPlan| {
            plan.apply_expressions(|expr| self.expr(&mut expr.clone()).map(|()| TreeNodeRecursion::Continue))
        };
        plan.apply_with_subqueries(visit).map(|_| ())
    }
}
