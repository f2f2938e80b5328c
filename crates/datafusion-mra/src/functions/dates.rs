//! `year`, `dayname`, `date_diff` and their like, as DuckDB and Spark spell them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, StringArray};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{DatePart, and, cast, date_part, is_not_null, is_null, not, nullif};
use datafusion::arrow::datatypes::{DataType, Int64Type, TimeUnit};
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

use crate::expr::parse_dates;

const DAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Job {
    Year,
    Quarter,
    Month,
    Day,
    DayName,
    Difference,
}

/// Adds those whose names the session does not have.
pub(crate) fn add_to(state: &mut SessionState) -> Result<()> {
    use Job::*;
    for (name, job) in [
        ("year", Year),
        ("quarter", Quarter),
        ("month", Month),
        ("day", Day),
        ("dayname", DayName),
        ("date_diff", Difference),
    ] {
        if state.udf(name).is_err() {
            state.register_udf(Arc::new(ScalarUDF::from(OfDates {
                name,
                job,
                signature: Signature::user_defined(Volatility::Immutable),
            })))?;
        }
    }
    Ok(())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OfDates {
    name: &'static str,
    job: Job,
    signature: Signature,
}

impl ScalarUDFImpl for OfDates {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        let time = |given: &DataType| match mra_cube::plain_type(given) {
            time @ (DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)) => Ok(time.clone()),
            text if text.is_string() || text.is_null() => Ok(DataType::Utf8),
            other => plan_err!("{} takes a date or a timestamp, not {other}", self.name),
        };
        match (self.job, arguments) {
            (Job::Difference, [unit, start, end]) if unit.is_string() => {
                Ok(vec![DataType::Utf8, time(start)?, time(end)?])
            }
            (Job::Difference, _) => plan_err!("expected date_diff('day', start, end)"),
            _ => Ok(vec![time(take_function_args::<1, _>(self.name, arguments)?[0])?]),
        }
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(if self.job == Job::DayName { DataType::Utf8 } else { DataType::Int64 })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let last = times(&call.args[call.args.len() - 1], call.number_rows)?;
        Ok(ColumnarValue::Array(match self.job {
            Job::Year => Arc::new(part(&last, DatePart::Year)?),
            Job::Quarter => Arc::new(part(&last, DatePart::Quarter)?),
            Job::Month => Arc::new(part(&last, DatePart::Month)?),
            Job::Day => Arc::new(part(&last, DatePart::Day)?),
            Job::DayName => Arc::new(
                part(&last, DatePart::DayOfWeekMonday0)?
                    .iter()
                    .map(|day| DAYS.get(day? as usize))
                    .collect::<StringArray>(),
            ),
            Job::Difference => {
                let ColumnarValue::Scalar(unit) = &call.args[0] else {
                    return exec_err!("date_diff's unit must be a constant");
                };
                let (unit, start) = (unit.to_string().to_lowercase(), times(&call.args[1], call.number_rows)?);
                numeric::sub(&ordinal(&last, &unit)?, &ordinal(&start, &unit)?)?
            }
        }))
    }
}

/// Text is a timestamp, or else a month or a quarter.
fn times(given: &ColumnarValue, rows: usize) -> Result<ArrayRef> {
    let given = given.to_array(rows)?;
    if !given.data_type().is_string() {
        return Ok(given);
    }
    let timestamp = DataType::Timestamp(TimeUnit::Microsecond, None);
    let times = cast(&given, &timestamp)?;
    let are_unread = and(&is_null(&times)?, &is_not_null(&given)?)?;
    if are_unread.true_count() == 0 {
        return Ok(times);
    }
    let months = parse_dates(&nullif(&given, &not(&are_unread)?)?)?;
    Ok(zip(&are_unread, &cast(&months, &timestamp)?, &times)?)
}

fn whole(array: &ArrayRef) -> Result<Int64Array> {
    Ok(cast(array, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

fn part(times: &ArrayRef, part: DatePart) -> Result<Int64Array> {
    whole(&date_part(times, part)?)
}

/// The number of the `unit` that each time is in. Days follow the local clock, and weeks start on Monday.
fn ordinal(times: &ArrayRef, unit: &str) -> Result<Int64Array> {
    let months = || -> Result<Int64Array> {
        let (years, months) = (part(times, DatePart::Year)?, part(times, DatePart::Month)?);
        Ok(datafusion::arrow::compute::binary(&years, &months, |year, month| 12 * year + month - 1)?)
    };
    let days = || whole(&cast(times, &DataType::Date32)?);
    let micros = || {
        let zone = if let DataType::Timestamp(_, zone) = times.data_type() { zone.clone() } else { None };
        whole(&cast(times, &DataType::Timestamp(TimeUnit::Microsecond, zone))?)
    };
    let (counts, offset, size) = match unit.trim_end_matches('s') {
        "year" => (months()?, 0, 12),
        "quarter" => (months()?, 0, 3),
        "month" => (months()?, 0, 1),
        // The first day of 1970 was a Thursday.
        "week" => (days()?, 3, 7),
        "day" => (days()?, 0, 1),
        "hour" => (micros()?, 0, 3_600_000_000),
        "minute" => (micros()?, 0, 60_000_000),
        "second" => (micros()?, 0, 1_000_000),
        _ => {
            return exec_err!(
                "date_diff's unit is year, quarter, month, week, day, hour, minute or second, not '{unit}'"
            );
        }
    };
    Ok(counts.unary(|count| count.wrapping_add(offset).div_euclid(size)))
}
