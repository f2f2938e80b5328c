//! `EXECUTE` of a statement that was prepared without types.
//!
//! DataFusion infers each from the other operand and casts the argument to it, so 0.5 beside an integer becomes 0.
//! Where that would change a value, the statement is planned again with the arguments' own types.

use std::collections::HashMap;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlan, Statement};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser;
use datafusion::sql::sqlparser::ast;
use datafusion_mra::analyst;
use parking_lot::Mutex;

use crate::Typed;

/// Those statements, by name.
#[derive(Default)]
pub(crate) struct Untyped(Mutex<HashMap<String, Prepared>>);

#[derive(Clone)]
pub(crate) struct Prepared {
    sql: String,
    inferred: Vec<FieldRef>,
}

/// What a statement does to them if it succeeds.
pub(crate) enum Change {
    Add(String, Prepared),
    Remove(String),
    None,
}

impl Change {
    pub fn of(typed: &Typed, plan: &LogicalPlan) -> Self {
        let is_untyped = matches!(&typed.statement, parser::Statement::Statement(inner)
            if matches!(inner.as_ref(), ast::Statement::Prepare { data_types, .. } if data_types.is_empty()));
        match plan {
            LogicalPlan::Statement(Statement::Prepare(prepare)) if is_untyped => {
                Self::Add(prepare.name.clone(), Prepared { sql: typed.text.into(), inferred: prepare.fields.clone() })
            }
            LogicalPlan::Statement(Statement::Deallocate(deallocate)) => Self::Remove(deallocate.name.clone()),
            _ => Self::None,
        }
    }
}

impl Untyped {
    pub fn apply(&self, change: Change) {
        match change {
            Change::Add(name, prepared) => drop(self.0.lock().insert(name, prepared)),
            Change::Remove(name) => drop(self.0.lock().remove(&name)),
            Change::None => {}
        }
    }

    /// `plan`, or the prepared query itself if `plan` would execute it with other values than it was given.
    pub async fn with_exact_arguments(&self, context: &SessionContext, plan: LogicalPlan) -> Result<LogicalPlan> {
        let LogicalPlan::Statement(Statement::Execute(execute)) = &plan else { return Ok(plan) };
        let Some(Prepared { sql, inferred }) = self.0.lock().get(&execute.name).cloned() else { return Ok(plan) };
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().build());
        let value = |argument: &Expr| simplifier.simplify(argument.clone()).ok()?.as_literal().cloned();
        let values = Vec::from_iter(execute.parameters.iter().map_while(value));
        if values.len() != inferred.len() || values.iter().zip(&inferred).all(|(value, field)| fits(value, field)) {
            return Ok(plan);
        }
        let exact = |(value, field): (ScalarValue, &FieldRef)| {
            if fits(&value, field) { value.cast_to(field.data_type()) } else { Ok(value) }
        };
        let params = (1..).zip(values.into_iter().zip(&inferred)).map(|(at, pair)| Ok((at.to_string(), exact(pair)?)));
        match analyst::plan_with_params(context, &sql, &params.collect::<Result<_>>()?).await? {
            LogicalPlan::Statement(Statement::Prepare(prepare)) => Ok(prepare.input.as_ref().clone()),
            _ => Ok(plan),
        }
    }
}

/// Whether it is the same value in the type of `field`. Text is how any value is written.
fn fits(value: &ScalarValue, field: &FieldRef) -> bool {
    let there_and_back = || value.cast_to(field.data_type())?.cast_to(&value.data_type());
    value.is_null() || value.data_type().is_string() || there_and_back().is_ok_and(|back| back == *value)
}
