//! Gaps among a column's days, and a last period that is not over.

use std::collections::BTreeMap;

use chrono::{Datelike, Days, Months, NaiveDate};

/// Fewer days show no rhythm.
const FEWEST_DAYS: usize = 6;

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Days(u64),
    /// Monday to Friday.
    Weekday,
    Months(u32),
}

impl Step {
    /// The commonest distance between dates.
    fn of(dates: &[NaiveDate]) -> Option<Self> {
        let commonest = |position: fn(&NaiveDate) -> i32| {
            let mut counts = BTreeMap::new();
            dates.windows(2).for_each(|pair| *counts.entry(position(&pair[1]) - position(&pair[0])).or_insert(0) += 1);
            let (distance, count) = counts.into_iter().rev().max_by_key(|(_, count)| *count)?;
            (2 * count >= dates.len()).then_some(distance as u32)
        };
        let is_month_s_end = |date: &NaiveDate| date.succ_opt().is_some_and(|next| next.day() == 1);
        if dates.iter().all(|date| date.day() == dates[0].day()) || dates.iter().all(is_month_s_end) {
            return commonest(|date| 12 * date.year() + date.month() as i32).map(Self::Months);
        }
        match commonest(Datelike::num_days_from_ce)? {
            1 if dates.iter().all(|date| date.weekday().number_from_monday() <= 5) => Some(Self::Weekday),
            days => Some(Self::Days(days.into())),
        }
    }

    /// Months go from their first day.
    fn after(self, date: NaiveDate) -> Option<NaiveDate> {
        match self {
            Self::Days(days) => date.checked_add_days(Days::new(days)),
            Self::Weekday => {
                date.checked_add_days(Days::new(if date.weekday().number_from_monday() == 5 { 3 } else { 1 }))
            }
            Self::Months(months) => date.with_day(1)?.checked_add_months(Months::new(months)),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Days(1) => "day",
            Self::Weekday => "weekday",
            Self::Days(7) => "week",
            Self::Months(1) => "month",
            Self::Months(3) => "quarter",
            Self::Months(12) => "year",
            _ => "step",
        }
    }
}

/// `days` has the rows of each date.
pub fn notes(days: &BTreeMap<NaiveDate, u64>) -> Vec<String> {
    let dates = Vec::from_iter(days.keys().copied());
    let Some(step) = Some(&dates).filter(|dates| dates.len() >= FEWEST_DAYS).and_then(|dates| Step::of(dates)) else {
        return Vec::new();
    };
    let counts = Vec::from_iter(days.values().copied());
    [gaps(&dates, step), short_last_step(&dates, &counts, step), open_period(&dates, step)]
        .into_iter()
        .flatten()
        .collect()
}

fn gaps(dates: &[NaiveDate], step: Step) -> Option<String> {
    let missing = |pair: &[NaiveDate]| {
        let end = if let Step::Months(_) = step { pair[1].with_day(1) } else { Some(pair[1]) };
        std::iter::successors(step.after(pair[0]), |&date| step.after(date))
            .take_while(|&date| Some(date) < end)
            .count()
    };
    let gaps = Vec::from_iter(dates.windows(2).map(|pair| (missing(pair), pair)).filter(|(steps, _)| *steps > 0));
    let (_, longest) = gaps.iter().rev().max_by_key(|(steps, _)| *steps)?;
    let all: usize = gaps.iter().map(|(steps, _)| steps).sum();
    Some(format!(
        "It has no rows for {all} of {} {}s; the longest gap is between {} and {}.",
        all + dates.len(),
        step.name(),
        longest[0],
        longest[1]
    ))
}

/// The last step has under half the rows of each of the last few like it.
fn short_last_step(dates: &[NaiveDate], counts: &[u64], step: Step) -> Option<String> {
    let (last, rows) = (dates.last()?, *counts.last()?);
    let is_like = |date: &NaiveDate| !matches!(step, Step::Days(1) | Step::Weekday) || date.weekday() == last.weekday();
    let earlier = dates.iter().zip(counts).rev().skip(1).filter(|(date, _)| is_like(date));
    let usual = earlier.take(4).map(|(_, rows)| *rows).min().filter(|&usual| usual >= 10 && 2 * rows < usual)?;
    Some(format!(
        "Its last {}, {last}, may not be over: it has {rows} rows, and those before had {usual} or more.",
        step.name()
    ))
}

/// The next step would still be in the last month or year, and there is an earlier one to compare that with.
fn open_period(dates: &[NaiveDate], step: Step) -> Option<String> {
    let (first, last) = (dates.first()?, *dates.last()?);
    let next = step.after(last).filter(|next| next.year() == last.year())?;
    let is_month_open = next.month() == last.month() && first.with_day(1) < last.with_day(1);
    let periods = match (is_month_open, first.year() < last.year()) {
        (true, true) => "month and year are",
        (true, false) => "month is",
        (false, true) => "year is",
        (false, false) => return None,
    };
    Some(format!("It ends on {last}, so its last {periods} not over."))
}
