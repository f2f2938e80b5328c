//! What a tally says of each column.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use arrow::temporal_conversions::date32_to_datetime;

use crate::tally::{Column, Kind, Tally};
use crate::text::words;
use crate::totals::{Largest, is_named_as_total};
use crate::values::Value;
use crate::{calendar, text};

const TOP_VALUES: usize = 3;
/// A year of months, or over a week of days.
const COMPARED_PERIODS: usize = 12;
/// A cap is held against so many values, and has at least so many rows.
const BELOW_A_CAP: usize = 30;
const FEWEST_AT_A_CAP: u64 = 20;
/// A digit more, as a slip in typing gives.
const FAR_ABOVE: f64 = 10.0;
/// In fewer rows, values are often all different.
const FEWEST_FOR_AN_ID: u64 = 50;
/// A column follows from another by more than chance only if that one's values have so many rows on average.
const FEWEST_REPEATS: u64 = 3;

/// One column of a table.
#[derive(Debug)]
pub struct Description {
    /// Its rows that are NULL.
    pub null_count: u64,
    /// Its values other than NULL. The note says if this is an estimate.
    pub distinct_count: u64,
    /// The commonest, with their counts. `None` if none repeats, or if they are too many to count.
    pub top_values: Option<String>,
    /// What would mislead, in sentences.
    pub note: Option<String>,
}

impl Tally {
    /// Describes the columns, which have these names.
    pub fn describe(&self, names: &[&str]) -> Vec<Description> {
        let describe = |(at, (column, name)): (usize, (&Column, &&str))| {
            let (values, known) = (&column.values, self.rows - column.values.nulls);
            let mut commonest = Vec::from_iter(&values.kept);
            commonest.sort_by_key(|value| (Reverse(value.count), &value.text));
            let top = commonest.iter().take(TOP_VALUES).map(|value| format!("{} ({})", value.text, value.count));
            let is_estimated = !values.is_whole() && !values.are_unique();
            let constant = match (values.kept.len(), values.nulls) {
                (0, 1..) => Some("It is always NULL.".into()),
                (1, _) if text::MISSING.contains(&values.kept[0].text.as_str()) => {
                    Some("It has only a mark for missing values, as text.".into())
                }
                (1, 0) if self.rows > 1 => Some("It has only one value.".into()),
                _ => None,
            };
            let notes = [
                self.repeated_rows().filter(|_| at == 0),
                constant,
                cap(column),
                self.total(column, names),
                twins(column, &commonest),
                identifier(column, name, known),
                conversion(column, name),
                mixed_periods(column),
                low_last_period(column, names),
                year_columns(at, names),
                self.source(at, names),
                is_estimated.then(|| "Its distinct_count is an estimate, good to about 1%.".into()),
            ];
            let notes = Vec::from_iter(notes.into_iter().flatten().chain(calendar::notes(&days(column))));
            Description {
                null_count: values.nulls,
                distinct_count: if values.are_unique() { known } else { values.distinct(self.rows) },
                top_values: (values.is_whole() && !values.are_unique()).then(|| Vec::from_iter(top).join(", ")),
                note: (!notes.is_empty()).then(|| notes.join(" ")),
            }
        };
        self.columns.iter().zip(names).enumerate().map(describe).collect()
    }

    /// Where over a tenth of the rows repeat, the columns are too few to tell events apart, and that is no fault.
    fn repeated_rows(&self) -> Option<String> {
        let repeats = Some(self.whole_rows.repeats()).filter(|&repeats| repeats > 0 && 10 * repeats <= self.rows)?;
        let about = if self.whole_rows.is_whole() { "" } else { "about " };
        Some(format!(
            "Of the table's rows, {about}{repeats} repeat another in every column; check that they were not loaded twice."
        ))
    }

    /// A value whose sum is that of all the others, or is the largest while its name says that it is a total.
    fn total(&self, column: &Column, names: &[&str]) -> Option<String> {
        let values = Some(&column.values.kept).filter(|values| values.len() > 2 && column.kind == Kind::Text)?;
        let amounts = column.sums.iter().filter(|(at, sums)| sums.len() == values.len() && !is_named_as_id(names[*at]));
        let rows = Vec::from_iter(values.iter().map(|value| value.count as f64));
        let largest = amounts.filter_map(|(at, sums)| {
            let Largest { value, is_sum } = Largest::of(&rows, sums)?;
            // One value has just half of a count of flags by chance too often.
            Some((&values[value].text, names[*at], is_sum && !self.columns[*at].values.has_at_most(2)))
        });
        let largest = Vec::from_iter(largest);
        let advice = "a sum over all rows counts twice. Leave it out";
        if let Some((value, amount, _)) = largest.iter().find(|(.., is_sum)| *is_sum) {
            return Some(format!("'{value}' is the total of the other values, as {amount} shows, so {advice}."));
        }
        let (value, ..) = largest.iter().find(|(value, ..)| is_named_as_total(value))?;
        Some(format!("'{value}' looks like a total of other values, so {advice}, and any subtotals too."))
    }

    /// The column with the fewest values that tells what the one `at` is.
    fn source(&self, at: usize, names: &[&str]) -> Option<String> {
        let own = Some(self.columns[at].values.kept.len()).filter(|&values| values > 1)?;
        let tells = |(_, other): &(usize, &Column)| {
            let (values, known) = (other.values.kept.len() as u64, self.rows - other.values.nulls);
            let follows = other.followers.iter().any(|(follower, _)| *follower == at);
            follows
                && other.values.nulls <= self.columns[at].values.nulls
                && values > 1
                && known >= FEWEST_REPEATS * values
        };
        let (source, column) =
            self.columns.iter().enumerate().filter(tells).min_by_key(|(_, other)| other.values.kept.len())?;
        Some(match column.values.kept.len() == own {
            true => format!("It matches {} one to one, so a search needs only one of them.", names[source]),
            false => format!("It follows from {}.", names[source]),
        })
    }
}

fn is_named_as_id(name: &str) -> bool {
    words(name).last().is_some_and(|word| ["id", "uuid", "key", "zip"].contains(&word.as_str()))
}

fn twins(column: &Column, commonest: &[&Value]) -> Option<String> {
    let mut seen = BTreeMap::new();
    let mut twins = commonest.iter().filter(|_| column.kind == Kind::Text).filter_map(|value| {
        let key = Vec::from_iter(value.text.split_whitespace()).join(" ").to_lowercase();
        let first = *seen.entry(key).or_insert(&value.text);
        (*first != value.text).then_some((first, &value.text))
    });
    let (first, second) = twins.next()?;
    let more = Some(twins.count()).filter(|&more| more > 0).map(|more| format!(", as do {more} more"));
    Some(format!("'{first}' and '{second}' differ only in case or spaces{}.", more.unwrap_or_default()))
}

fn identifier(column: &Column, name: &str, rows: u64) -> Option<String> {
    let values = &column.values;
    let numbers = || values.kept.iter().filter_map(|value| value.text.parse::<i128>().ok());
    // Amounts that happen to differ are far apart, and serial numbers are not.
    let are_serial =
        || numbers().max().zip(numbers().min()).is_some_and(|(high, low)| high - low < 2 * i128::from(rows));
    let is_like_one = match column.kind {
        Kind::Text => conversion(column, name).is_none(),
        Kind::Integer => are_serial(),
        _ => return None,
    };
    if values.are_unique() && rows > 1 && (is_named_as_id(name) || (is_like_one && rows >= FEWEST_FOR_AN_ID)) {
        return Some("It is an ID: no value repeats, so it explains nothing.".into());
    }
    (column.kind == Kind::Integer && is_named_as_id(name))
        .then(|| "It is named as an ID, so its sums and ranges mean nothing.".into())
}

/// The greatest of many numbers is far commoner than those just below it, or is far above them.
fn cap(column: &Column) -> Option<String> {
    let values = Some(&column.values)
        .filter(|values| values.is_whole() && matches!(column.kind, Kind::Integer | Kind::Fraction))?;
    let mut numbers =
        Vec::from_iter(values.kept.iter().filter_map(|value| Some((value.text.parse::<f64>().ok()?, value))));
    numbers.sort_by(|a, b| b.0.total_cmp(&a.0));
    let ((_, top), below) = (numbers.first()?, numbers.get(1..=BELOW_A_CAP)?);
    if below[0].0 > 0.0 && numbers[0].0 > FAR_ABOVE * below[0].0 {
        let (top, next) = (&top.text, &below[0].1.text);
        return Some(format!(
            "Its greatest value, {top}, is far above the next, {next}, and can sway a sum or a mean."
        ));
    }
    (top.count >= FEWEST_AT_A_CAP && below.iter().all(|(_, value)| 5 * value.count < top.count)).then(|| {
        format!("Its greatest value, {}, is in {} rows, so it may be a cap or stand for unknown.", top.text, top.count)
    })
}

/// Years, quarters and months in one column, which overlap.
fn mixed_periods(column: &Column) -> Option<String> {
    let length = |value: &Value| match value.text.as_str() {
        year if is_year(year) => Some("years"),
        other => text::date(other).map(|_| if other.contains('Q') { "quarters" } else { "shorter periods" }),
    };
    let lengths: BTreeSet<_> = column.values.kept.iter().map(length).collect::<Option<_>>()?;
    (lengths.len() > 1)
        .then(|| format!("It mixes {}, which overlap; keep one kind.", Vec::from_iter(lengths).join(" and ")))
}

fn is_year(text: &str) -> bool {
    text.parse().is_ok_and(|year: u16| (1800..2200).contains(&year))
}

/// Said once, of the first.
fn year_columns(at: usize, names: &[&str]) -> Option<String> {
    let years = names.iter().filter(|name| is_year(name)).count();
    (years > 1 && names.iter().position(|name| is_year(name)) == Some(at))
        .then(|| format!("It is the first of {years} columns that are named as years; UNPIVOT makes rows of them."))
}

/// In a table that is added up already, a period that is not over has its usual rows and a low sum.
fn low_last_period(column: &Column, names: &[&str]) -> Option<String> {
    let date = |(code, value): (usize, &Value)| Some((text::date(value.text.trim_end_matches("T00:00:00"))?, code));
    let dates: BTreeMap<_, _> = column.values.kept.iter().enumerate().map(date).collect::<Option<_>>()?;
    let (last, &code) = dates.last_key_value().filter(|_| dates.len() > COMPARED_PERIODS)?;
    let is_low = |(at, sums): &&(usize, Vec<f64>)| {
        let mut earlier = dates.values().rev().skip(1).take(COMPARED_PERIODS);
        !is_named_as_id(names[*at]) && sums[code] > 0.0 && earlier.all(|&other| 2.0 * sums[code] < sums[other])
    };
    let (amount, _) = column.sums.iter().find(is_low)?;
    Some(format!(
        "Its last value, {last}, has under half the {} of any of the {COMPARED_PERIODS} before, and may be incomplete.",
        names[*amount]
    ))
}

/// Text that is all numbers, dates or durations.
fn conversion(column: &Column, name: &str) -> Option<String> {
    let values = Some(&column.values.kept).filter(|values| column.kind == Kind::Text && !values.is_empty())?;
    let all = |fits: fn(&str) -> bool| values.iter().all(|value| fits(&value.text));
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || c == '_') && !name.starts_with(char::is_numeric);
    let quoted = if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) };
    // A zero in front makes it a code.
    let is_number = |text: &str| {
        text.parse::<f64>().is_ok_and(f64::is_finite)
            && !(text.starts_with('0') && text[1..].starts_with(char::is_numeric))
    };
    let (kind, converted) = match () {
        _ if all(is_number) && !is_named_as_id(name) => ("numbers", format!("CAST({quoted} AS DOUBLE)")),
        _ if all(|text| text::date(text).is_some()) => ("dates", format!("parse_date({quoted})")),
        _ if all(|text| text::duration(text).is_some()) => ("durations", format!("parse_duration({quoted})")),
        _ => return None,
    };
    Some(format!("It holds {kind} as text; {converted} gives them their order."))
}

/// The rows of each date, for a column of times or of dates as text.
fn days(column: &Column) -> BTreeMap<chrono::NaiveDate, u64> {
    if column.kind == Kind::Text && column.values.is_whole() {
        let dated = column.values.kept.iter().map(|value| Some((text::date(&value.text)?, value.count)));
        return dated.collect::<Option<_>>().unwrap_or_default();
    }
    column.days.iter().filter_map(|(&day, &rows)| Some((date32_to_datetime(day)?.date(), rows))).collect()
}
