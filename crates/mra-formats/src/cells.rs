//! From a column's text to an Arrow array.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanBuilder, Date32Builder, Float64Builder, Int64Builder, StringBuilder};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit};
use chrono::Datelike;

use crate::column::Spelling;
use crate::error::{Result, Witness, fail};
use crate::stored::Stored;
use crate::{Decimal, Options, dates, numbers, profile};

const DAYS_BEFORE_1970: i32 = 719_163;

enum Builder {
    Text(StringBuilder),
    Boolean(BooleanBuilder),
    Integer(Int64Builder),
    Float(Float64Builder),
    Date(Date32Builder),
    Microseconds(Int64Builder),
    Nanoseconds(Int64Builder),
}

/// One column of a batch.
pub(crate) struct Cells<'a> {
    builder: Builder,
    data_type: &'a DataType,
    spelling: Spelling,
    options: &'a Options,
}

impl<'a> Cells<'a> {
    pub fn new(data_type: &'a DataType, spelling: Spelling, options: &'a Options, rows: usize) -> Self {
        let builder = match data_type {
            DataType::Boolean => Builder::Boolean(BooleanBuilder::with_capacity(rows)),
            DataType::Int64 => Builder::Integer(Int64Builder::with_capacity(rows)),
            DataType::Float64 => Builder::Float(Float64Builder::with_capacity(rows)),
            DataType::Date32 => Builder::Date(Date32Builder::with_capacity(rows)),
            DataType::Timestamp(TimeUnit::Nanosecond, _) => Builder::Nanoseconds(Int64Builder::with_capacity(rows)),
            DataType::Timestamp(..) => Builder::Microseconds(Int64Builder::with_capacity(rows)),
            _ => Builder::Text(StringBuilder::with_capacity(rows, 8 * rows)),
        };
        Self { builder, data_type, spelling, options }
    }

    /// Adds a sheet's cell, to which the column's spelling applies only if it is text.
    pub fn push_stored(&mut self, text: &str, stored: Stored, line: usize) -> Result<()> {
        let of_text = self.spelling;
        if stored.is_number() {
            (self.spelling.decimal, self.spelling.is_plain) = (Decimal::Point, true);
        } else if stored == Stored::Date {
            self.spelling.order = Some(dates::YEAR_FIRST);
        }
        let pushed = self.push(text, line);
        self.spelling = of_text;
        pushed
    }

    #[inline]
    pub fn push(&mut self, text: &str, line: usize) -> Result<()> {
        let (Spelling { decimal, order, is_plain }, options) = (self.spelling, self.options);
        let is_null = options.is_null(text);
        // Rust would read `NaN` as a number.
        let is_plain = is_plain && text.as_bytes().last().is_some_and(u8::is_ascii_digit);
        let moment = || {
            let moment = match order {
                Some(order) => dates::plain(text.as_bytes()).or_else(|| dates::readings(text)[order]),
                None => dates::formatted(text, options.date_format.as_ref()?),
            };
            moment.map(|moment| moment.at)
        };
        macro_rules! append {
            ($builder:expr, $value:expr) => {
                match if is_null { None } else { $value } {
                    Some(value) => $builder.append_value(value),
                    None if options.is_missing(text) => $builder.append_null(),
                    None => {
                        return fail!("{} no longer fits its column; the file has changed", Witness::new(line, text))
                    }
                }
            };
        }
        match &mut self.builder {
            Builder::Text(builder) => append!(builder, Some(text)),
            Builder::Boolean(builder) => append!(builder, profile::boolean(text)),
            Builder::Integer(builder) if is_plain => append!(builder, text.parse().ok()),
            Builder::Integer(builder) => {
                append!(builder, numbers::parse(text, decimal).and_then(|number| number.integer))
            }
            Builder::Float(builder) if is_plain => append!(builder, text.parse().ok()),
            Builder::Float(builder) => append!(builder, numbers::parse(text, decimal).map(|number| number.value)),
            Builder::Date(builder) => append!(builder, moment().map(|at| at.num_days_from_ce() - DAYS_BEFORE_1970)),
            Builder::Microseconds(builder) => append!(builder, moment().map(|at| at.and_utc().timestamp_micros())),
            Builder::Nanoseconds(builder) => {
                append!(builder, moment().and_then(|at| at.and_utc().timestamp_nanos_opt()))
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<ArrayRef> {
        Ok(match &mut self.builder {
            Builder::Text(builder) => Arc::new(builder.finish()),
            Builder::Boolean(builder) => Arc::new(builder.finish()),
            Builder::Integer(builder) => Arc::new(builder.finish()),
            Builder::Float(builder) => Arc::new(builder.finish()),
            Builder::Date(builder) => Arc::new(builder.finish()),
            Builder::Microseconds(builder) | Builder::Nanoseconds(builder) => cast(&builder.finish(), self.data_type)?,
        })
    }
}
