//! Turns the operators' private expressions into physical ones.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::catalog::Session;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{DFSchema, DFSchemaRef, Result, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;

use super::batch::{batch_of, conform};
use crate::expr::without_wrapping;

/// Does for expressions over one schema what the analyzer and optimizer would have done.
pub(crate) struct Compiler<'a> {
    pub session: &'a dyn Session,
    pub schema: DFSchemaRef,
}

impl<'a> Compiler<'a> {
    pub fn new(session: &'a dyn Session, schema: &Schema) -> Result<Self> {
        Ok(Self { session, schema: Arc::new(DFSchema::try_from(schema.clone())?) })
    }

    pub fn simplify(&self, expr: &Expr) -> Result<Expr> {
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&self.schema))
            .with_config_options(Arc::clone(self.session.config().options()))
            .with_query_execution_start_time(self.session.execution_props().query_execution_start_time);
        let simplifier = ExprSimplifier::new(context.build());
        let expr = without_wrapping(expr.clone(), &self.schema)?;
        Ok(simplifier.simplify(simplifier.coerce(expr, &self.schema)?)?.unalias_nested().data)
    }

    pub fn compile(&self, expr: &Expr) -> Result<Compiled> {
        Ok(Compiled(self.session.create_physical_expr(self.simplify(expr)?, &self.schema)?))
    }
}

/// The value of an expression that names no column.
pub(super) fn constant(session: &dyn Session, expr: &Expr) -> Result<ScalarValue> {
    let values = Compiler::new(session, &Schema::empty())?.compile(expr)?.evaluate(&batch_of(1, Vec::new())?)?;
    ScalarValue::try_from_array(&values, 0)
}

#[derive(Clone, Debug)]
pub(crate) struct Compiled(pub Arc<dyn PhysicalExpr>);

impl Compiled {
    pub fn evaluate(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        self.0.evaluate(batch)?.into_array(batch.num_rows())
    }

    /// Where a condition is true. It has no NULLs.
    pub fn holds(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        let values = conform(self.evaluate(batch)?, &DataType::Boolean)?;
        let values = as_boolean_array(&values)?;
        let true_and_valid =
            datafusion::arrow::array::Array::nulls(values).map(|valid| values.values() & valid.inner());
        Ok(BooleanArray::new(true_and_valid.unwrap_or_else(|| values.values().clone()), None))
    }
}
