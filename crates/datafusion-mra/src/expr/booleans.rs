//! 0 and 1 as Booleans.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{ColumnarValue, Expr};
use datafusion::logical_expr::{ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

pub(super) static AS_FLAG: LazyLock<ScalarUDF> =
    LazyLock::new(|| AsFlag(Signature::user_defined(Volatility::Immutable)).into());

/// Whether a number is 1. One that is neither 0 nor 1 is an error.
pub(crate) fn as_flag(number: Expr) -> Expr {
    AS_FLAG.call(vec![number])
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
                "is_test is {other} on a row, and not 0 or 1; compare it with something, as in is_test => arm = 1, \
                 or give several arms as arm => … to compare_arms or sample_ratio"
            ),
            None => Ok(ColumnarValue::Array(Arc::new(BooleanArray::from_unary(numbers, |number| number == 1.0)))),
        }
    }
}
