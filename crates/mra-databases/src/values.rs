//! Gives the values that a driver sends their columns' types, or fails. None is rounded.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Date32Type, Field};

/// libpq's driver moves a date from the epoch of 2000 to that of 1970, even the two that stand for infinity.
const INFINITE_DATES: [i32; 2] = [i32::MAX.wrapping_add(10_957), i32::MIN + 10_957];

pub(crate) fn conformed(values: &ArrayRef, field: &Field) -> Result<ArrayRef, String> {
    let (name, to) = (field.name(), field.data_type());
    let unfit = |value: &str, advice: &str| {
        format!("the column {name} has the value {value}, which {to} cannot hold; use query => 'SELECT …' to {advice}")
    };
    match (values.data_type(), to) {
        (DataType::Utf8, DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale)) => {
            let places = |text: &str| text.split_once('.').map_or(0, |(_, after)| after.trim_end_matches('0').len());
            let is_unfit = |text: &&str| places(text) > *scale as usize || text.contains(char::is_alphabetic);
            if let Some(text) = values.as_string::<i32>().iter().flatten().find(is_unfit) {
                return Err(unfit(text, "cast it to float8 or to a wider numeric"));
            }
        }
        (DataType::Date32, _)
            if values.as_primitive::<Date32Type>().iter().flatten().any(|day| INFINITE_DATES.contains(&day)) =>
        {
            return Err(unfit("infinity", "make it NULL"));
        }
        (DataType::Float64, DataType::Int64) => return Err(format!("the column {name} is no longer of whole numbers")),
        _ => {}
    }
    match values.data_type() == to {
        true => Ok(Arc::clone(values)),
        false => cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })
            .map_err(|error| format!("the column {name} has a value that {to} cannot hold: {error}")),
    }
}
