//! Gives each placeholder the type of its value before the statement is planned.
//!
//! DataFusion infers the type from the other operand, so `x * $n` with an integer `x` would cut 0.5 to 0. It takes
//! declared types only for `PREPARE`, and forgets them inside an array, where most of a call's arguments are. So each
//! placeholder becomes the left operand of an operator that no query can have, and which is planned here.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Value, ValueWithSpan, VisitMut, visit_expressions_mut};

use crate::expr::parameter_name;

/// It reads well enough in an error that quotes an argument.
const OF_TYPE: &str = "of type";

#[derive(Debug)]
pub(super) struct ParameterTypes(HashMap<String, DataType>);

impl ParameterTypes {
    /// A NULL has no type, and is left to take the other operand's.
    pub fn of(values: &HashMap<String, ScalarValue>) -> Self {
        let types = values.iter().map(|(name, value)| (name.clone(), value.data_type()));
        Self(types.filter(|(_, data_type)| !data_type.is_null()).collect())
    }

    pub fn mark(&self, syntax: &mut impl VisitMut) {
        let mark = |expr: &mut ast::Expr| {
            if let ast::Expr::Value(ValueWithSpan { value: Value::Placeholder(id), .. }) = &*expr
                && let Some(data_type) = self.0.get(&parameter_name(id))
            {
                let right = Box::new(ast::Expr::value(Value::SingleQuotedString(data_type.to_string())));
                let op = BinaryOperator::Custom(OF_TYPE.into());
                *expr = ast::Expr::BinaryOp { left: Box::new(expr.clone()), op, right };
            }
            ControlFlow::<()>::Continue(())
        };
        let _ = visit_expressions_mut(syntax, mark);
    }
}

impl ExprPlanner for ParameterTypes {
    fn plan_binary_op(&self, raw: RawBinaryExpr, _schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        if let (BinaryOperator::Custom(operator), Expr::Placeholder(Placeholder { id, .. })) = (&raw.op, &raw.left)
            && let Some(data_type) = self.0.get(&parameter_name(id)).filter(|_| operator == OF_TYPE)
        {
            let field = Field::new("", data_type.clone(), true);
            return Ok(PlannerResult::Planned(Expr::Placeholder(Placeholder::new_with_field(
                id.clone(),
                Some(field.into()),
            ))));
        }
        Ok(PlannerResult::Original(raw))
    }
}
