//! Times as whole numbers, and the wall clock of their time zone.

use std::sync::Arc;

use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeZone};
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, exec_err, plan_err};
use itertools::Itertools;

use crate::types::strict_cast;

pub(super) const SECONDS_A_DAY: i128 = 86_400;

/// How a type of time counts. A *tick* is its own unit: a day, a microsecond, or just 1.
#[derive(Clone, Debug)]
pub(super) struct Clock {
    data_type: DataType,
    /// `None` for integers, which know nothing of days.
    pub ticks_a_day: Option<i128>,
    zone: Option<Tz>,
    /// How the times spell dates, if they are integers that do. A tick is then a day.
    spelling: Option<Spelling>,
}

/// How an integer stands for a date.
#[derive(Clone, Copy, Debug)]
enum Spelling {
    /// As 20240131 does.
    Day,
    /// As 202401 does.
    Month,
}

impl Spelling {
    fn date(self, number: i64) -> Option<NaiveDate> {
        match self {
            Self::Day => spelt_date(number),
            Self::Month => spelt_date(number.checked_mul(100)?.checked_add(1)?),
        }
    }

    fn number(self, date: NaiveDate) -> i64 {
        let month = i64::from(date.year()) * 100 + i64::from(date.month());
        match self {
            Self::Day => month * 100 + i64::from(date.day()),
            Self::Month => month,
        }
    }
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
        Ok(Self { data_type: data_type.clone(), ticks_a_day, zone, spelling: None })
    }

    /// The clock of days for these integer `times`, if they all spell dates. Fails if all but a few do.
    pub fn of_spelt_dates(&self, times: &ArrayRef) -> Result<Option<Self>> {
        let Some(numbers) = self.ticks_a_day.is_none().then(|| self.ticks(times).ok()).flatten() else {
            return Ok(None);
        };
        for spelling in [Spelling::Day, Spelling::Month] {
            let (dates, others): (Vec<i64>, Vec<i64>) =
                numbers.iter().flatten().partition(|&number| spelling.date(number).is_some());
            // Only where they skip to the next month or year do such numbers differ from a plain count.
            let skips = !dates.iter().map(|number| number / 100).all_equal();
            match others.first() {
                None if skips || matches!(spelling, Spelling::Day) && !dates.is_empty() => {
                    return Ok(Some(Self { ticks_a_day: Some(1), spelling: Some(spelling), ..self.clone() }));
                }
                Some(other) if skips && dates.len() >= 9 * others.len() => {
                    return exec_err!(
                        "the times are dates written as integers, but {other} is not a date; filter it out"
                    );
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Brings `times` to this type first.
    pub fn ticks(&self, times: &ArrayRef) -> Result<Int64Array> {
        let numbers = strict_cast(&strict_cast(times, &self.data_type)?, &DataType::Int64)?;
        let numbers: &Int64Array = numbers.as_primitive();
        Ok(match self.spelling {
            Some(spelling) => numbers.unary_opt(|number| Some(spelling.date(number)?.to_epoch_days().into())),
            None => numbers.clone(),
        })
    }

    /// A tick as the number that the time column holds.
    pub fn number(&self, tick: i64) -> i64 {
        self.spelling
            .map_or(tick, |spelling| self.date(tick.into()).map_or(i64::MAX, |(date, _)| spelling.number(date)))
    }

    pub fn times(&self, ticks: Int64Array) -> Result<ArrayRef> {
        let numbers: Int64Array = if self.spelling.is_some() { ticks.unary(|tick| self.number(tick)) } else { ticks };
        strict_cast(&(Arc::new(numbers) as ArrayRef), &self.data_type)
    }

    pub fn has_zone(&self) -> bool {
        self.zone.is_some()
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
}

/// The date that a number spells as YYYYMMDD, in the years 1900 to 2199.
pub(super) fn spelt_date(number: i64) -> Option<NaiveDate> {
    let number = u32::try_from(number).ok().filter(|number| (19_000_101..22_000_000).contains(number))?;
    NaiveDate::from_ymd_opt((number / 10_000) as i32, number / 100 % 100, number % 100)
}
