//! `parse_date` and `parse_duration`, for the text that `CAST` does not read.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray, PrimitiveArray, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType, Date32Type, DurationSecondType, TimeUnit};
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, Result, exec_datafusion_err, plan_err};
use datafusion::logical_expr::{self, Expr, ExprSchemable};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use mra_profile::text;

pub(crate) static PARSE_DATE: LazyLock<ScalarUDF> = LazyLock::new(|| Parse::function("parse_date", DataType::Date32));
pub(crate) static PARSE_DURATION: LazyLock<ScalarUDF> =
    LazyLock::new(|| Parse::function("parse_duration", DataType::Duration(TimeUnit::Second)));

#[derive(Debug, PartialEq, Eq, Hash)]
struct Parse {
    name: &'static str,
    gives: DataType,
    signature: Signature,
}

impl Parse {
    fn function(name: &'static str, gives: DataType) -> ScalarUDF {
        Self { name, gives, signature: Signature::any(1, Volatility::Immutable) }.into()
    }
}

impl ScalarUDFImpl for Parse {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match mra_cube::plain_type(take_function_args::<1, _>(self.name, arguments)?[0]) {
            given if given.is_string() || given.is_null() => Ok(self.gives.clone()),
            other => plan_err!("{} takes text, not {other}", self.name),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let texts = call.args[0].to_array(call.number_rows)?;
        Ok(ColumnarValue::Array(if self.gives == DataType::Date32 {
            parse_dates(&texts)?
        } else {
            let expected = "duration in whole seconds, such as 26:00:05; for a time of day, use CAST(… AS TIME)";
            parse::<DurationSecondType>(&texts, text::duration, expected)?
        }))
    }
}

/// A duration as a number of seconds. Anything else stays as it is.
pub(crate) fn in_seconds(expr: Expr, schema: &DFSchema) -> Expr {
    let ticks = match expr.get_type(schema) {
        Ok(DataType::Duration(TimeUnit::Second)) => 1.0,
        Ok(DataType::Duration(TimeUnit::Millisecond)) => 1e3,
        Ok(DataType::Duration(TimeUnit::Microsecond)) => 1e6,
        Ok(DataType::Duration(TimeUnit::Nanosecond)) => 1e9,
        _ => return expr,
    };
    [DataType::Int64, DataType::Float64].into_iter().fold(expr, logical_expr::cast) / logical_expr::lit(ticks)
}

pub(crate) fn parse_dates(texts: &ArrayRef) -> Result<ArrayRef> {
    let expected = "date, month or quarter such as 2025-04-30, 2025-04, Apr 2025 or 2025-Q2; \
                    use CAST(… AS TIMESTAMP) for a time, or to_date(…, '%d/%m/%Y') with its own format";
    parse::<Date32Type>(texts, |given| text::date(given).map(Date32Type::from_naive_date), expected)
}

/// Blank text is NULL.
fn parse<T: ArrowPrimitiveType>(
    texts: &ArrayRef,
    read: fn(&str) -> Option<T::Native>,
    expected: &str,
) -> Result<ArrayRef> {
    let texts = cast(texts, &DataType::Utf8View)?;
    let texts: &StringViewArray = texts.as_string_view();
    let read = |text: &str| read(text).ok_or_else(|| exec_datafusion_err!("'{text}' is no {expected}"));
    let values = texts.iter().map(|text| text.filter(|text| !text.trim().is_empty()).map(read).transpose());
    Ok(Arc::new(values.collect::<Result<PrimitiveArray<T>>>()?))
}
