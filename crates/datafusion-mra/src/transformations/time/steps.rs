//! What the calendar says of a series' steps.

use chrono::{Datelike, NaiveDate};
use datafusion::common::{Result, exec_err};
use itertools::Itertools;

use super::calendar::{Calendar, Step};
use super::clock::SECONDS_A_DAY;
use super::months::DAYS_A_MONTH;

/// What the calendar says of each position of a [`Series`](super::Series).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SeriesCalendar {
    /// Each position's place on the local clock, from 0 on. Empty unless the clocks change.
    pub local_positions: Vec<usize>,
    /// The days since the month began, since a year of 365 days began, and until the month ends. Empty unless a step is a day.
    pub days: Vec<[u16; 3]>,
    /// Whether each position has one of the `holidays`. Empty if none are given.
    pub holidays: Vec<bool>,
    /// For each of those, a number that it shares with the holidays of its name.
    pub holiday_names: Vec<Option<u32>>,
    /// Each position's days over those of a mean month. Empty unless a step is a calendar month.
    pub lengths: Vec<f64>,
    /// The periods that the calendar suggests, in steps.
    pub seasons: Vec<usize>,
    /// How many steps a week has, if that is a whole number above 1.
    pub week: Option<usize>,
    /// The `season` argument.
    pub season: Option<usize>,
}

fn day_numbers(date: NaiveDate) -> [u16; 3] {
    let of_year = date.ordinal0() - u32::from(date.leap_year() && date.ordinal0() >= 59);
    [date.day0(), of_year, u32::from(date.num_days_in_month()) - date.day()].map(|days| days as u16)
}

impl Calendar {
    /// The ticks of a step and of a day, unless the step is in months or the time is a plain number.
    pub(super) fn step_and_day(&self) -> Option<(i128, i128)> {
        self.clock.ticks_a_day.filter(|_| !matches!(self.step, Step::Months(_))).map(|day| (self.step.size(), day))
    }

    /// Describes `length` steps from `first` on. `holidays` are ascending days since 1970, with their names.
    pub(super) fn describe(&self, first: i128, length: usize, holidays: Option<&[(i32, u32)]>) -> SeriesCalendar {
        let mut found = SeriesCalendar { seasons: self.seasons(), ..SeriesCalendar::default() };
        let steps = (first..).take(length);
        if self.step == Step::Months(1) {
            let of_month = |step| Some(f64::from(self.date_at(step)?.num_days_in_month()) / DAYS_A_MONTH);
            found.lengths = steps.clone().map(of_month).collect::<Option<_>>().unwrap_or_default();
        }
        let Some((size, day)) = self.step_and_day() else { return found };
        found.week = (7 * day % size == 0 && size < 7 * day).then(|| usize::try_from(7 * day / size).ok()).flatten();
        if size == day {
            found.days = steps
                .clone()
                .map(|step| self.date_at(step).map(day_numbers))
                .collect::<Option<_>>()
                .unwrap_or_default();
        }
        if let Some(holidays) = holidays {
            let name = |date: NaiveDate| {
                let (next, name) =
                    holidays.get(holidays.partition_point(|(holiday, _)| *holiday < date.to_epoch_days()))?;
                (i128::from(*next) - i128::from(date.to_epoch_days()) < (size / day).max(1)).then_some(*name)
            };
            found.holiday_names = steps.clone().map(|step| self.date_at(step).and_then(name)).collect();
            found.holidays = found.holiday_names.iter().map(Option::is_some).collect();
        }
        if self.clock.has_zone() && matches!(self.step, Step::Elapsed(_)) && size < day {
            let offsets = steps.map(|step| self.offset_at(step)).collect_vec();
            if !offsets.iter().all_equal() && offsets.iter().all(|offset| (offset - offsets[0]) % size == 0) {
                let places = offsets.iter().enumerate().map(|(at, offset)| at as i128 + (offset - offsets[0]) / size);
                let least = places.clone().min().unwrap_or(0);
                found.local_positions = places.map(|place| (place - least) as usize).collect();
            }
        }
        found
    }

    /// Fails unless a holiday can be told from the steps around it.
    pub(super) fn check_for_holidays(&self) -> Result<()> {
        match self.step_and_day() {
            Some((size, day)) if size <= 7 * day => Ok(()),
            _ if self.known.len() < 2 => Ok(()),
            _ if self.clock.ticks_a_day.is_none() => exec_err!("holidays need a time that is a date or a timestamp"),
            _ => exec_err!("holidays need steps of a week or less, and these are of {}", self.step_name()),
        }
    }

    /// Fails if the step only divides the times, and is not what they are apart by.
    pub(super) fn check_regular(&self, gaps_are_zero: bool) -> Result<()> {
        let gaps = || self.known.windows(2).map(|pair| pair[1].1 - pair[0].1);
        let (next, far) = (gaps().filter(|&gap| gap == 1).count(), gaps().filter(|&gap| gap > 7).count());
        match self.step_and_day() {
            // Days are a natural step for counting rare events.
            Some((size, day)) if gaps_are_zero && size >= day => Ok(()),
            Some(_) if gaps().len() >= 4 && next * 20 < gaps().len() && far * 2 > gaps().len() => exec_err!(
                "the step cannot be told, since the times are unevenly spaced and fit only steps of {}; round them with date_trunc or date_bin, or give every",
                self.step_name()
            ),
            _ => Ok(()),
        }
    }

    /// The step in words, such as `1 day`.
    pub(super) fn step_name(&self) -> String {
        const SECOND: i128 = 1_000_000_000;
        let units = [
            ("day", SECONDS_A_DAY * SECOND),
            ("hour", 3_600 * SECOND),
            ("minute", 60 * SECOND),
            ("second", SECOND),
            ("millisecond", 1_000_000),
            ("microsecond", 1_000),
        ];
        let (count, unit) = match (self.step, self.step_and_day()) {
            (Step::Months(months), _) => (months, "month"),
            (step, None) => return step.size().to_string(),
            (_, Some((size, day))) => {
                let span = size * (SECONDS_A_DAY * SECOND / day);
                units
                    .into_iter()
                    .find(|(_, unit)| span % unit == 0)
                    .map_or((span, "nanosecond"), |(name, unit)| (span / unit, name))
            }
        };
        format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
    }
}
