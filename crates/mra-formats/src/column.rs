//! Choosing how to read each column, once all its values are known.
//!
//! Where two readings fit and nothing else decides:
//!
//! - `01/02/2025` is an error.
//! - `25/01/13` is year first if day first would scatter the dates over 25 years, an error if year first brings them
//!   closer but less clearly, and otherwise day first.
//! - `1,234` is thousands if the delimiter is a comma, and otherwise an error.
//! - `1.234` is an error if the delimiter is a semicolon, and otherwise a fraction.
//! - Integers of 16 digits or more, among fractions, are floats, with a notice.

use arrow::datatypes::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use crate::dates::{self, DAY_FIRST, MONTH_FIRST, YEAR_FIRST};
use crate::error::{Result, Witness, fail, fail_with_option};
use crate::fits::Dates;
use crate::profile::{DECIMALS, Profile};
use crate::{Decimal, Options, Type, names};

/// In days of the common era.
const YEAR_2001: std::ops::Range<i32> = 730_486..730_851;

/// How a column's values are spelt.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Spelling {
    pub decimal: Decimal,
    /// An order of `dates::readings`, or `None` for the user's `date_format`.
    pub order: Option<usize>,
    /// Whether its numbers are spelt as a program would spell them.
    pub is_plain: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub data_type: DataType,
    pub spelling: Spelling,
}

impl Column {
    pub fn of(data_type: DataType) -> Self {
        Self { data_type, spelling: Spelling { decimal: Decimal::Point, order: Some(YEAR_FIRST), is_plain: true } }
    }

    fn spelt(data_type: DataType, change: impl FnOnce(&mut Spelling)) -> Self {
        let mut column = Self::of(data_type);
        change(&mut column.spelling);
        column
    }
}

/// The decimal mark and the order of dates, where some columns show them. One program wrote the file, so those settle the rest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conventions {
    decimal: Option<usize>,
    order: Option<usize>,
    /// Whether the user's `date_format` fits some column.
    fits_format: bool,
}

impl Conventions {
    pub(crate) fn of(profiles: &[Profile]) -> Self {
        let shown = |profile: &Profile| sole(decimals(profile)).filter(|index| !profile.numbers[*index].is_lossy);
        Self {
            decimal: sole(profiles.iter().filter_map(shown)),
            order: sole(profiles.iter().filter_map(|profile| sole(orders(profile).into_iter()))),
            fits_format: profiles
                .iter()
                .any(|profile| profile.formatted.count > 0 && profile.formatted.misfit.is_none()),
        }
    }

    /// Those on which all the files agree that show any.
    pub fn common(files: &[Self]) -> Self {
        Self {
            decimal: sole(files.iter().filter_map(|file| file.decimal)),
            order: sole(files.iter().filter_map(|file| file.order)),
            fits_format: files.iter().any(|file| file.fits_format),
        }
    }

    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            decimal: self.decimal.or(other.decimal),
            order: self.order.or(other.order),
            fits_format: other.fits_format,
        }
    }
}

pub(crate) struct Chooser<'a> {
    pub options: &'a Options,
    pub delimiter: Option<u8>,
    pub conventions: Conventions,
}

/// The common value of `choices`, if they all agree.
fn sole(mut choices: impl Iterator<Item = usize>) -> Option<usize> {
    choices.next().filter(|first| choices.all(|choice| choice == *first))
}

fn decimals(profile: &Profile) -> impl Iterator<Item = usize> {
    (0..2).filter(|index| profile.numbers[*index].misfit.is_none())
}

/// The orders that fit. Most `dd/mm/yy` dates are valid as `yy/mm/dd` too, but days that are read as years lie decades apart.
fn orders(profile: &Profile) -> Vec<usize> {
    let mut fitting = Vec::from_iter((0..3).filter(|order| profile.dates[*order].misfit.is_none()));
    let by_year = &profile.dates[YEAR_FIRST];
    let rivals = profile.dates[..YEAR_FIRST].iter().filter(|dates| dates.count * 10 >= by_year.count * 9);
    let (Some(rival), Some(witness), None) =
        (rivals.min_by_key(|dates| dates.span()), &profile.two_dates[MONTH_FIRST], &by_year.misfit)
    else {
        return fitting;
    };
    let (is_closer, is_further) = (by_year.span() * 4 < rival.span(), rival.span() * 4 < by_year.span());
    // The first of each month, year first, reads as dates of 2001.
    let is_2001 = rival.span() > 0
        && rival.days.is_some_and(|(first, last)| YEAR_2001.contains(&first) && YEAR_2001.contains(&last));
    if is_closer && rival.span() > 25 * 365 {
        fitting = vec![YEAR_FIRST];
    } else if is_further || (fitting.len() > 1 && !is_closer && !is_2001 && !witness.start.contains('-')) {
        fitting.pop();
    }
    fitting
}

/// Whether a column that looks like numbers holds labels, in which `3.10` is not `3.1`.
pub(crate) fn has_labels(name: &str, profile: &Profile) -> bool {
    let is_stored_as_text = profile.stored.texts > 0;
    (profile.padded.is_some() && names::says_version(name))
        || (profile.twins.is_some() && (is_stored_as_text || names::says_identifier(name)))
}

fn misfit<T>(witness: &Witness, what: &str) -> Result<T> {
    fail_with_option!("{witness} is not {what}; pass another type, or null => […] if it stands for a missing value")
}

impl Chooser<'_> {
    /// `first_line` is that of the first row.
    pub fn columns(&self, profiles: &[Profile], names: &[String], first_line: usize) -> Result<Vec<Column>> {
        let mut wanted = vec![self.options.all_text.then_some(Type::Text); names.len()];
        for (name, given_type) in &self.options.types {
            let exact = names.iter().position(|known| known == name);
            let Some(index) = exact.or_else(|| names.iter().position(|known| known.eq_ignore_ascii_case(name))) else {
                return fail!("types: there is no column named {name}; the columns are {}", names.join(", "));
            };
            wanted[index] = Some(*given_type);
        }
        let column = |((profile, name), wanted): ((&Profile, &String), Option<Type>)| {
            let wanted = wanted.or((has_labels(name, profile) && !self.fits_format(profile)).then_some(Type::Text));
            self.column(profile, wanted).map_err(|error| error.in_column(name))
        };
        let columns: Vec<_> = profiles.iter().zip(names).zip(wanted).map(column).collect::<Result<_>>()?;
        // The column that it fits in the other files may have no value in this one.
        let is_excused = self.conventions.fits_format && !profiles[..names.len()].iter().all(Profile::has_values);
        match &self.options.date_format {
            Some(format)
                if profiles.iter().any(Profile::has_values)
                    && !is_excused
                    && columns.iter().all(|column| column.spelling.order.is_some()) =>
            {
                let misfits = profiles.iter().filter_map(|profile| profile.formatted.misfit.as_ref());
                let closest = misfits.max_by_key(|witness| witness.line).filter(|witness| witness.line > first_line);
                let example = closest.map(|witness| format!("; see {witness}"));
                fail!("date_format '{format}' fits no column throughout{}", example.unwrap_or_default())
            }
            _ => Ok(columns),
        }
    }

    /// The mark that a column's numbers most likely have, even if it has other values too.
    pub fn likely_decimal(&self, profile: &Profile) -> Decimal {
        let fits_until =
            |index: &usize| profile.numbers[*index].misfit.as_ref().map_or(usize::MAX, |witness| witness.line);
        let shown = self.conventions.decimal.unwrap_or(0);
        let longest = [1 - shown, shown].into_iter().filter(|index| self.allows(*index)).max_by_key(fits_until);
        self.number(profile, None).map_or(DECIMALS[longest.unwrap_or(0)], |column| column.spelling.decimal)
    }

    pub fn column(&self, profile: &Profile, wanted: Option<Type>) -> Result<Column> {
        let text = Column::of(DataType::Utf8);
        match wanted {
            Some(Type::Text) => Ok(text),
            Some(Type::Boolean) => match &profile.not_boolean {
                Some(witness) => misfit(witness, "true or false"),
                None => Ok(Column::of(DataType::Boolean)),
            },
            Some(Type::Integer | Type::Float) => self.number(profile, wanted),
            Some(Type::Date | Type::Timestamp) => self.date(profile, wanted),
            None if !profile.has_values() => Ok(text),
            None if self.fits_format(profile) => self.date(profile, None),
            None if profile.not_boolean.is_none() => Ok(Column::of(DataType::Boolean)),
            None if decimals(profile).any(|index| self.allows(index) && !profile.numbers[index].is_lossy) => {
                self.number(profile, None)
            }
            None if profile.not_date.is_none() => self.date(profile, None),
            None => Ok(text),
        }
    }

    fn allows(&self, decimal: usize) -> bool {
        self.options.decimal.is_none_or(|given| given == DECIMALS[decimal])
    }

    fn fits_format(&self, profile: &Profile) -> bool {
        self.options.date_format.is_some() && profile.formatted.misfit.is_none()
    }

    fn number(&self, profile: &Profile, wanted: Option<Type>) -> Result<Column> {
        let fitting: Vec<_> = decimals(profile).filter(|index| self.allows(*index)).collect();
        let index = match (&fitting[..], &profile.two_numbers) {
            ([], _) => {
                let misfits =
                    (0..2).filter(|index| self.allows(*index)).flat_map(|index| &profile.numbers[index].misfit);
                return misfits
                    .max_by_key(|witness| witness.line)
                    .map_or(fail!("has no numbers"), |witness| misfit(witness, "a number"));
            }
            ([_, _], Some(witness)) => self.settle_decimal(profile, witness)?,
            ([first, ..], _) => *first,
        };
        let numbers = &profile.numbers[index];
        let data_type = match (wanted, &numbers.fraction) {
            (Some(Type::Integer), Some(witness)) => return misfit(witness, "a 64-bit integer"),
            (Some(Type::Float), _) | (_, Some(_)) => DataType::Float64,
            _ => DataType::Int64,
        };
        Ok(Column::spelt(data_type, |spelling| {
            (spelling.decimal, spelling.is_plain) = (DECIMALS[index], !numbers.is_decorated)
        }))
    }

    /// Chooses the decimal mark of a column in which every mark has three digits after it.
    fn settle_decimal(&self, profile: &Profile, witness: &Witness) -> Result<usize> {
        let has_points = profile.numbers[0].fraction.is_some();
        match (self.conventions.decimal, self.delimiter) {
            // Where the comma is the decimal mark, programs separate fields with something else.
            (None, Some(b',')) => Ok(0),
            (None, delimiter) if has_points && delimiter != Some(b';') => Ok(0),
            (Some(shown), delimiter) if shown == 0 || delimiter != Some(b',') => Ok(shown),
            _ => fail_with_option!("{witness} may have a fraction or thousands; pass decimal => '.' or decimal => ','"),
        }
    }

    fn date(&self, profile: &Profile, wanted: Option<Type>) -> Result<Column> {
        let order = if self.fits_format(profile) { None } else { Some(self.settle_order(profile)?) };
        let dates: &Dates = order.map_or(&profile.formatted, |order| &profile.dates[order]);

        let is_too_fine = dates.has_nanoseconds && dates.exceeds_nanoseconds;
        let data_type = match wanted {
            Some(Type::Date) => DataType::Date32,
            None if !dates.has_time => DataType::Date32,
            None if is_too_fine || (dates.has_zoned && dates.has_local) => return Ok(Column::of(DataType::Utf8)),
            _ => DataType::Timestamp(
                if dates.has_nanoseconds && !is_too_fine { TimeUnit::Nanosecond } else { TimeUnit::Microsecond },
                dates.has_zoned.then(|| "+00:00".into()),
            ),
        };
        Ok(Column::spelt(data_type, |spelling| spelling.order = order))
    }

    fn settle_order(&self, profile: &Profile) -> Result<usize> {
        if let Some(witness) = &profile.not_date {
            return fail_with_option!("{witness} is not a date; pass a date_format that fits it, or another type");
        }
        let fitting = orders(profile);
        let Some(&first) = fitting.first() else {
            let [day, month] = [DAY_FIRST, MONTH_FIRST].map(|order| profile.dates[order].misfit.as_ref());
            let both: Vec<_> = day.into_iter().chain(month).map(Witness::to_string).collect();
            return fail_with_option!(
                "the dates {} are invalid, or have day and month in different orders; correct them, or pass types => {{…: 'text'}}",
                both.join(" and ")
            );
        };
        let Some(witness) = fitting[1..].iter().find_map(|other| profile.two_dates[3 - first - other].as_ref()) else {
            return Ok(first);
        };
        if let Some(shown) = self.conventions.order.filter(|shown| fitting.contains(shown)) {
            return Ok(shown);
        }
        let formats: Vec<_> = fitting
            .iter()
            .map(|order| format!("date_format => '{}'", dates::pattern(&witness.start, *order)))
            .collect();
        if let Some(given) = &self.options.date_format {
            return fail!("date_format '{given}' does not fit {witness}; pass {}", formats.join(" or "));
        }
        fail_with_option!(
            "the date {witness} does not show which part is the day, the month and the year; pass {}",
            formats.join(" or ")
        )
    }
}
