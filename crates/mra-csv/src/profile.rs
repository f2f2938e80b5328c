//! What a column's values allow it to be, gathered in one pass.

use chrono::Timelike;

use crate::dates::{self, Moment};
use crate::error::Witness;
use crate::{Decimal, Options, numbers};

pub(crate) const DECIMALS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];

/// The first value of some kind.
pub(crate) type First = Option<Witness>;

#[derive(Clone, Default)]
pub(crate) struct Profile {
    pub has_values: bool,
    /// Whether the column has a marker of a missing value, such as `NA`.
    pub has_missing: bool,
    pub not_boolean: First,
    /// How the values read as numbers, under each of [`DECIMALS`].
    pub numbers: [Numbers; 2],
    /// A value that is a different number under each decimal mark.
    pub two_numbers: First,
    /// How the values read as dates, in each order of [`dates::readings`].
    pub dates: [Dates; 3],
    /// For each order, a value on which the two other orders disagree.
    pub two_dates: [First; 3],
    /// A value that is a date in no order.
    pub not_date: First,
    /// How the values read under the user's `date_format`.
    pub formatted: Dates,
    pub has_odd_dates: bool,
}

#[derive(Clone, Default)]
pub(crate) struct Numbers {
    pub misfit: First,
    pub fraction: First,
    /// Whether reading numbers would lose something: leading zeros, digits, or which currency each is in.
    pub is_lossy: bool,
    pub is_decorated: bool,
    unit: Option<&'static str>,
}

#[derive(Clone, Default)]
pub(crate) struct Dates {
    pub misfit: First,
    pub has_time: bool,
    pub has_zoned: bool,
    pub has_local: bool,
    pub has_nanoseconds: bool,
    pub exceeds_nanoseconds: bool,
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)].iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
}

fn note(first: &mut First, line: usize, text: &str) {
    first.get_or_insert_with(|| Witness::new(line, text));
}

impl Profile {
    pub fn add(&mut self, text: &str, line: usize, options: &Options) {
        if options.is_null(text) {
            return;
        }
        if options.is_missing(text) {
            self.has_missing = true;
            return;
        }
        self.has_values = true;
        if self.not_boolean.is_none() && boolean(text).is_none() {
            note(&mut self.not_boolean, line, text);
        }
        self.add_number(text, line);
        if self.not_date.is_none() {
            self.add_date(text, line);
        }
        if let (Some(format), None) = (&options.date_format, &self.formatted.misfit) {
            self.formatted.add(dates::formatted(text, format), line, text);
        }
    }

    fn add_number(&mut self, text: &str, line: usize) {
        let mut read = [None::<numbers::Number>; 2];
        for (index, numbers) in self.numbers.iter_mut().enumerate().filter(|(_, numbers)| numbers.misfit.is_none()) {
            let has_no_mark = |number: &numbers::Number| number.is_plain && number.integer.is_some();
            read[index] = read[0].filter(has_no_mark).or_else(|| numbers::parse(text, DECIMALS[index]));
            let Some(number) = read[index] else {
                note(&mut numbers.misfit, line, text);
                continue;
            };
            if number.integer.is_none() {
                note(&mut numbers.fraction, line, text);
            }
            numbers.is_decorated |= !number.is_plain;
            numbers.is_lossy |=
                number.is_code || number.unit.is_some_and(|unit| *numbers.unit.get_or_insert(unit) != unit);
        }
        if matches!(read, [Some(one), Some(other)] if one.value != other.value) {
            note(&mut self.two_numbers, line, text);
        }
    }

    fn add_date(&mut self, text: &str, line: usize) {
        let readings = dates::readings(text);
        if readings.iter().all(Option::is_none) {
            note(&mut self.not_date, line, text);
        }
        self.has_odd_dates |= !dates::is_plain(text);
        for order in 0..3 {
            self.dates[order].add(readings[order], line, text);
            if readings[(order + 1) % 3] != readings[(order + 2) % 3] {
                note(&mut self.two_dates[order], line, text);
            }
        }
    }
}

impl Dates {
    fn add(&mut self, moment: Option<Moment>, line: usize, text: &str) {
        let Some(moment) = moment else { return note(&mut self.misfit, line, text) };
        self.has_time |= moment.has_time;
        self.has_zoned |= moment.has_zone;
        self.has_local |= !moment.has_zone;
        self.has_nanoseconds |= !moment.at.nanosecond().is_multiple_of(1000);
        self.exceeds_nanoseconds |= moment.at.and_utc().timestamp_nanos_opt().is_none();
    }
}
