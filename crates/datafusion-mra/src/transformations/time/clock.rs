//! Times as whole numbers, and the wall clock of their time zone.

use std::sync::Arc;

use chrono::{DateTime, Datelike, Months, NaiveDate, Offset, TimeZone};
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, plan_err};

use crate::types::strict_cast;

pub(super) const SECONDS_A_DAY: i128 = 86_400;

/// How a type of time counts. A *tick* is its own unit: a day, a microsecond, or just 1.
#[derive(Clone, Debug)]
pub(super) struct Clock {
    data_type: DataType,
    /// `None` for integers, which know nothing of days.
    pub ticks_a_day: Option<i128>,
    zone: Option<Tz>,
}

impl Clock {
    pub fn new(data_type: &DataType) -> Result<Self> {
        let a_second = |unit: &TimeUnit| match unit {
            TimeUnit::Second => 1,
            TimeUnit::Millisecond => 1_000,
            TimeUnit::Microsecond => 1_000_000,
            TimeUnit::Nanosecond => 1_000_000_000,
        };
        let (ticks_a_day, zone) = match data_type {
            DataType::Dictionary(_, values) => return Self::new(values),
            DataType::Date32 => (Some(1), None),
            DataType::Date64 => (Some(1_000 * SECONDS_A_DAY), None),
            DataType::Timestamp(unit, zone) => {
                (Some(a_second(unit) * SECONDS_A_DAY), zone.as_deref().map(str::parse).transpose()?)
            }
            integer if integer.is_integer() => (None, None),
            other => return plan_err!("time must be a date, a timestamp or an integer, not {other}; cast it"),
        };
        Ok(Self { data_type: data_type.clone(), ticks_a_day, zone })
    }

    /// Brings `times` to this type first.
    pub fn ticks(&self, times: &ArrayRef) -> Result<Int64Array> {
        Ok(strict_cast(&strict_cast(times, &self.data_type)?, &DataType::Int64)?.as_primitive().clone())
    }

    pub fn times(&self, ticks: Int64Array) -> Result<ArrayRef> {
        strict_cast(&(Arc::new(ticks) as ArrayRef), &self.data_type)
    }

    pub fn ticks_a_second(&self) -> i128 {
        self.ticks_a_day.map_or(0, |day| day / SECONDS_A_DAY)
    }

    /// How far the wall clock is ahead of UTC at this instant.
    pub fn offset(&self, instant: i128) -> i128 {
        let offset = |zone: Tz| {
            let utc =
                DateTime::from_timestamp(instant.div_euclid(self.ticks_a_second()).try_into().ok()?, 0)?.naive_utc();
            Some(i128::from(zone.offset_from_utc_datetime(&utc).fix().local_minus_utc()) * self.ticks_a_second())
        };
        self.zone.and_then(offset).unwrap_or(0)
    }

    /// The instant at which the wall clock shows `wall`: the first if it does so twice, and as if
    /// the clocks had not yet gone forward if it skips that time.
    pub fn instant(&self, wall: i128) -> i128 {
        let day = self.ticks_a_day.unwrap_or(0);
        let [before, after] = [wall - day, wall + day].map(|near| wall - self.offset(near));
        [before, after].into_iter().find(|&instant| instant + self.offset(instant) == wall).unwrap_or(before)
    }

    /// The date of a wall-clock time, and the ticks since its midnight.
    pub fn date(&self, wall: i128) -> Option<(NaiveDate, i128)> {
        let day = self.ticks_a_day?;
        Some((NaiveDate::from_epoch_days(wall.div_euclid(day).try_into().ok()?)?, wall.rem_euclid(day)))
    }

    /// The wall-clock midnight of `day`, or of the last day there is, in a month counted from the year 0.
    pub fn day_of_month(&self, month: i128, day: u32) -> Option<i128> {
        let first = NaiveDate::from_ymd_opt(0, 1, 1)?.checked_add_months(Months::new(month.try_into().ok()?))?;
        let date = first.with_day(day.min(first.num_days_in_month().into()))?;
        Some(i128::from(date.to_epoch_days()) * self.ticks_a_day?)
    }
}
