//! Dates that stand for months, and the date that another month would get.

use chrono::{Datelike, Days, Months, NaiveDate};
use itertools::Itertools;

pub(super) const DAYS_A_MONTH: f64 = 30.436_875;
/// Months that are dated loosely are at most this many days from being evenly spaced.
const MOST_DRIFT: f64 = 12.0;

/// How months are dated.
#[derive(Clone, Debug)]
pub(super) enum Dating {
    /// By this day, or by the last where there is no such day.
    Day(u32),
    FirstWorkingDay,
    LastWorkingDay,
    /// By whole weeks, 13 to a quarter, as fiscal months are. It has the known months and their dates.
    Weeks(Vec<(i128, NaiveDate)>),
}

fn month_of(date: &NaiveDate) -> i128 {
    i128::from(date.year()) * 12 + i128::from(date.month0())
}

impl Dating {
    /// How the ascending `dates` stand for months, and each one's month, counted from the year 0.
    pub fn of(dates: &[NaiveDate]) -> Option<(Self, Vec<i128>)> {
        let months = dates.iter().map(month_of).collect_vec();
        let fitting = |dating: &Self| {
            months.iter().zip(dates).filter(|(month, date)| dating.date(**month) == Some(**date)).count()
        };
        let days = [31, dates.iter().map(Datelike::day).max()?].map(Self::Day);
        if let Some(dating) = days.into_iter().find(|dating| fitting(dating) == dates.len()) {
            return Some((dating, months));
        }
        let gaps = || dates.windows(2).map(|pair| (pair[1] - pair[0]).num_days());
        // Even steps, as of four weeks, are no months.
        let least =
            gaps().min().filter(|&least| dates.len() >= 4 && least >= 24 && gaps().any(|gap| gap % least != 0))?;
        let since_first = dates.iter().map(|date| (*date - dates[0]).num_days() as f64 / DAYS_A_MONTH);
        let (low, high) = since_first.clone().map(|months| months - months.round()).minmax().into_option()?;
        let counted = since_first.map(|count| months[0] + count.round() as i128).collect_vec();
        let shortest = counted.windows(2).map(|pair| pair[1] - pair[0]).min()?;
        let next_ones = counted.windows(2).filter(|pair| pair[1] - pair[0] == shortest).count();
        if (high - low) * DAYS_A_MONTH > MOST_DRIFT || next_ones * 2 < dates.len() || least > 371 {
            return None;
        }
        // A public holiday moves a working day now and then.
        let working = [Self::LastWorkingDay, Self::FirstWorkingDay]
            .into_iter()
            .find(|dating| months == counted && fitting(dating) * 3 >= dates.len() * 2);
        let dating = working.unwrap_or_else(|| match gaps().all(|gap| gap % 7 == 0) {
            true => Self::Weeks(counted.iter().copied().zip(dates.iter().copied()).collect()),
            false => Self::Day(dates.iter().map(Datelike::day).sorted().nth(dates.len() / 2).unwrap_or(1)),
        });
        // Loose dates may fall on either side of a month's end, and go to the month whose usual day is nearest.
        let is_near =
            |shift: &i128| dating.date(counted[0] + shift).is_some_and(|date| (date - dates[0]).num_days().abs() <= 14);
        let shift = [0, -1, 1].into_iter().find(is_near)?;
        Some((dating, counted.into_iter().map(|month| month + shift).collect()))
    }

    pub fn date(&self, month: i128) -> Option<NaiveDate> {
        let first = NaiveDate::from_ymd_opt(0, 1, 1)?.checked_add_months(Months::new(month.try_into().ok()?))?;
        let mut days = (1..=first.num_days_in_month().into()).filter_map(|day| first.with_day(day));
        let is_working = |date: &NaiveDate| date.weekday().num_days_from_monday() < 5;
        match self {
            Self::Day(day) => first.with_day((*day).min(first.num_days_in_month().into())),
            Self::FirstWorkingDay => days.find(is_working),
            Self::LastWorkingDay => days.rfind(is_working),
            Self::Weeks(known) => {
                let before = &known[..known.partition_point(|(other, _)| *other <= month)];
                let (other, date) = before.iter().rfind(|(other, _)| (month - other) % 3 == 0).or(before.last())?;
                date.checked_add_days(Days::new(u64::try_from((month - other) * 13 / 3 * 7).ok()?))
            }
        }
    }
}
