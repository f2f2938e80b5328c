//! True division, which is what `/` means in an argument.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::kernels::{cmp, numeric};
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator};
use datafusion::logical_expr::{ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

pub(super) static DIVIDE: LazyLock<ScalarUDF> =
    LazyLock::new(|| ScalarUDF::from(Divide(Signature::user_defined(Volatility::Immutable))));

/// `dividend / divisor` in floating point, and NULL where the divisor is zero.
pub(crate) fn divide(dividend: Expr, divisor: Expr) -> Expr {
    DIVIDE.call(vec![dividend, divisor])
}

/// The two sides of a [`divide`].
pub(crate) fn division(expr: &Expr) -> Option<(&Expr, &Expr)> {
    match expr {
        Expr::ScalarFunction(call) if *call.func == *DIVIDE => Some((call.args.first()?, call.args.get(1)?)),
        _ => None,
    }
}

/// A denominator without the `nullif(…, 0)` that often guards it.
pub(crate) fn unguarded(denominator: &Expr) -> &Expr {
    let is_zero =
        |expr: &Expr| expr.as_literal().and_then(|value| value.cast_to(&DataType::Float64).ok()) == Some(0.0.into());
    match denominator {
        Expr::ScalarFunction(call) if call.name() == "nullif" && call.args.get(1).is_some_and(is_zero) => &call.args[0],
        other => other,
    }
}

/// Makes each `/` between numbers a [`divide`]. Subqueries keep SQL's meaning.
pub(crate) fn with_true_division(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let is_number =
        |side: &Expr| side.get_type(schema).is_ok_and(|data_type| data_type.is_numeric() || data_type.is_null());
    let rewrite = |expr| match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) if is_number(&left) && is_number(&right) => {
            Ok(Transformed::yes(divide(*left, *right)))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(expr.transform_up(rewrite)?.data)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Divide(Signature);

impl ScalarUDFImpl for Divide {
    fn name(&self) -> &str {
        "mra_divide"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn coerce_types(&self, _arguments: &[DataType]) -> Result<Vec<DataType>> {
        Ok(vec![DataType::Float64; 2])
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [dividend, divisor] = datafusion::common::utils::take_function_args(self.name(), &arguments.args)?;
        let (dividend, divisor) = (dividend.to_array(arguments.number_rows)?, divisor.to_array(arguments.number_rows)?);
        // Arrow tells -0 from 0, and adding zero makes them one.
        let unsigned = divisor.as_primitive::<Float64Type>().unary::<_, Float64Type>(|value| value + 0.0);
        let is_zero = cmp::eq(&unsigned, &ScalarValue::Float64(Some(0.0)).to_scalar()?)?;
        Ok(ColumnarValue::Array(Arc::new(nullif(&numeric::div(&dividend, &divisor)?, &is_zero)?)))
    }
}
