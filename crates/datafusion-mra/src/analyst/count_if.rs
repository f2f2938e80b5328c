//! `count_if`. It is rewritten as it is planned, to a `count` that the search knows.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, not_impl_err};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawAggregateExpr, RawWindowExpr};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Expr, Signature, Volatility};
use datafusion::logical_expr::{WindowFunctionDefinition, cast, lit};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct CountIf(Signature);

impl CountIf {
    pub const NAME: &str = "count_if";

    pub fn function() -> Arc<AggregateUDF> {
        Arc::new(Self(Signature::any(1, Volatility::Immutable)).into())
    }

    /// The filter of the `count(*)` that a call stands for.
    fn filter(arguments: &[Expr], filter: Option<&Expr>) -> Option<Box<Expr>> {
        let [condition] = arguments else { return None };
        filter.into_iter().cloned().chain([cast(condition.clone(), DataType::Boolean)]).reduce(Expr::and).map(Box::new)
    }
}

impl AggregateUDFImpl for CountIf {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn accumulator(&self, _arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        not_impl_err!("count_if is for SQL; elsewhere, give count a filter")
    }
}

impl ExprPlanner for CountIf {
    fn plan_aggregate(&self, raw: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        let Some(filter) = Self::filter(&raw.args, raw.filter.as_deref()).filter(|_| raw.func.inner().is::<Self>())
        else {
            return Ok(PlannerResult::Original(raw));
        };
        let call = |function, arguments, filter| {
            Expr::AggregateFunction(AggregateFunction::new_udf(
                function,
                arguments,
                raw.distinct,
                filter,
                Vec::new(),
                None,
            ))
        };
        let name = call(raw.func, raw.args, raw.filter).schema_name().to_string();
        Ok(PlannerResult::Planned(call(count_udaf(), vec![lit(1_i64)], Some(filter)).alias(name)))
    }

    fn plan_window(&self, raw: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        let is_own =
            matches!(&raw.func_def, WindowFunctionDefinition::AggregateUDF(function) if function.inner().is::<Self>());
        let Some(filter) = Self::filter(&raw.args, raw.filter.as_deref()).filter(|_| is_own) else {
            return Ok(PlannerResult::Original(raw));
        };
        let call = |function, arguments, filter| {
            let mut window = WindowFunction::new(function, arguments);
            (window.params.partition_by, window.params.order_by) = (raw.partition_by.clone(), raw.order_by.clone());
            (window.params.window_frame, window.params.filter) = (raw.window_frame.clone(), filter);
            Expr::from(window)
        };
        let name = call(raw.func_def, raw.args, raw.filter).schema_name().to_string();
        Ok(PlannerResult::Planned(call(count_udaf().into(), vec![lit(1_i64)], Some(filter)).alias(name)))
    }
}

pub(super) fn count_if_planner() -> Arc<dyn ExprPlanner> {
    Arc::new(CountIf(Signature::any(1, Volatility::Immutable)))
}
