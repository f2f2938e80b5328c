//! Booleans as numbers, and 0 and 1 as Booleans.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, Result, exec_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{ColumnarValue, Expr, ExprSchemable, cast};
use datafusion::logical_expr::{ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

pub(super) static AS_NUMBER: LazyLock<ScalarUDF> =
    LazyLock::new(|| AsNumber(Signature::any(1, Volatility::Immutable)).into());
pub(super) static AS_FLAG: LazyLock<ScalarUDF> =
    LazyLock::new(|| AsFlag(Signature::user_defined(Volatility::Immutable)).into());

/// `value`, or 0 or 1 if it turns out to be a Boolean. It keeps the name of `value`.
pub(crate) fn as_number(value: Expr) -> Expr {
    AS_NUMBER.call(vec![value])
}

/// Whether a number is 1. One that is neither 0 nor 1 is an error.
pub(crate) fn as_flag(number: Expr) -> Expr {
    AS_FLAG.call(vec![number])
}

/// Makes each [`as_number`] a cast, or nothing, now that the types are known.
pub(crate) fn with_plain_numbers(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let rewrite = |expr| match expr {
        Expr::ScalarFunction(mut call) if *call.func == *AS_NUMBER => {
            let value = call.args.swap_remove(0);
            Ok(Transformed::yes(plain(value.get_type(schema)?, value)))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(expr.transform_up(rewrite)?.data)
}

fn plain(data_type: DataType, value: Expr) -> Expr {
    if data_type == DataType::Boolean { cast(value, DataType::Int64) } else { value }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct AsNumber(Signature);

impl ScalarUDFImpl for AsNumber {
    fn name(&self) -> &str {
        "mra_as_number"
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(take_function_args::<1, _>(self.name(), arguments)?[0].schema_name().to_string())
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let [given] = take_function_args(self.name(), arguments)?;
        Ok(if *given == DataType::Boolean { DataType::Int64 } else { given.clone() })
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let [value] = take_function_args(self.name(), arguments)?;
        Ok(ExprSimplifyResult::Simplified(plain(context.get_data_type(&value)?, value)))
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        take_function_args::<1, _>(self.name(), &arguments.args)?[0].cast_to(arguments.return_type(), None)
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct AsFlag(Signature);

impl ScalarUDFImpl for AsFlag {
    fn name(&self) -> &str {
        "mra_as_flag"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn coerce_types(&self, _arguments: &[DataType]) -> Result<Vec<DataType>> {
        Ok(vec![DataType::Float64])
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [numbers] = take_function_args(self.name(), &arguments.args)?;
        let numbers = numbers.to_array(arguments.number_rows)?;
        let numbers = numbers.as_primitive::<Float64Type>();
        match numbers.iter().flatten().find(|number| *number != 0.0 && *number != 1.0) {
            Some(other) => exec_err!(
                "is_test is {other} on a row, and not 0 or 1; compare it with something, as in is_test => arm = 1"
            ),
            None => Ok(ColumnarValue::Array(Arc::new(BooleanArray::from_unary(numbers, |number| number == 1.0)))),
        }
    }
}
