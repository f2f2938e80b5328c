//! Choosing how to read each column, once all its values are known.

use arrow::datatypes::{DataType, TimeUnit};

use crate::dates::{self, DAY_FIRST, MONTH_FIRST, YEAR_FIRST};
use crate::error::{Result, Witness, fail, fail_with_option};
use crate::layout::Layout;
use crate::profile::{DECIMALS, Dates, Profile};
use crate::{Decimal, Options, Type};

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub data_type: DataType,
    pub decimal: Decimal,
    /// An order of `dates::readings`, or `None` for the user's `date_format`.
    pub order: Option<usize>,
    /// Whether Arrow's own parser gives the same values.
    pub is_plain: bool,
}

impl Column {
    fn of(data_type: DataType, is_plain: bool) -> Self {
        Self { data_type, decimal: Decimal::Point, order: Some(YEAR_FIRST), is_plain }
    }
}

pub(crate) fn choose(profiles: &[Profile], layout: &Layout, options: &Options) -> Result<Vec<Column>> {
    let names = &layout.names[..profiles.len()];
    let mut wanted = vec![options.all_text.then_some(Type::Text); names.len()];
    for (name, given_type) in &options.types {
        let exact = names.iter().position(|known| known == name);
        let Some(index) = exact.or_else(|| names.iter().position(|known| known.eq_ignore_ascii_case(name))) else {
            return fail!("types: there is no column named {name}; the columns are {}", names.join(", "));
        };
        wanted[index] = Some(*given_type);
    }
    let file = File::new(profiles, layout.delimiter, options);
    let column = |((profile, name), wanted): ((&Profile, &String), Option<Type>)| {
        let mut column = file.column(profile, wanted).map_err(|error| error.in_column(name))?;
        column.is_plain &= column.data_type == DataType::Utf8 || !profile.has_missing;
        Ok(column)
    };
    let columns: Vec<_> = profiles.iter().zip(names).zip(wanted).map(column).collect::<Result<_>>()?;
    match &options.date_format {
        Some(format)
            if profiles.iter().any(|profile| profile.has_values)
                && columns.iter().all(|column| column.order.is_some()) =>
        {
            let closest = profiles
                .iter()
                .filter_map(|profile| profile.formatted.misfit.as_ref())
                .max_by_key(|witness| witness.line);
            let example =
                closest.filter(|witness| witness.line > layout.skip + 2).map(|witness| format!("; see {witness}"));
            fail!("date_format '{format}' fits no column throughout{}", example.unwrap_or_default())
        }
        _ => Ok(columns),
    }
}

/// One program wrote the file, so a column that shows its conventions settles those of the rest.
struct File<'a> {
    options: &'a Options,
    delimiter: Option<u8>,
    decimal: Option<usize>,
    order: Option<usize>,
}

/// The common value of `choices`, if they all agree.
fn sole(mut choices: impl Iterator<Item = usize>) -> Option<usize> {
    choices.next().filter(|first| choices.all(|choice| choice == *first))
}

fn decimals(profile: &Profile) -> impl Iterator<Item = usize> {
    (0..2).filter(|index| profile.numbers[*index].misfit.is_none())
}

fn orders(profile: &Profile) -> impl Iterator<Item = usize> {
    (0..3).filter(|order| profile.dates[*order].misfit.is_none())
}

fn misfit<T>(witness: &Witness, what: &str) -> Result<T> {
    fail_with_option!("{witness} is not {what}; pass another type, or null => […] if it stands for a missing value")
}

impl<'a> File<'a> {
    fn new(profiles: &[Profile], delimiter: Option<u8>, options: &'a Options) -> Self {
        let shown = |profile: &Profile| sole(decimals(profile)).filter(|index| !profile.numbers[*index].is_lossy);
        let decimal = sole(profiles.iter().filter_map(shown));
        Self { options, delimiter, decimal, order: sole(profiles.iter().filter_map(|profile| sole(orders(profile)))) }
    }

    fn column(&self, profile: &Profile, wanted: Option<Type>) -> Result<Column> {
        let text = Column::of(DataType::Utf8, true);
        match wanted {
            Some(Type::Text) => Ok(text),
            Some(Type::Boolean) => match &profile.not_boolean {
                Some(witness) => misfit(witness, "true or false"),
                None => Ok(Column::of(DataType::Boolean, true)),
            },
            Some(Type::Integer | Type::Float) => self.number(profile, wanted),
            Some(Type::Date | Type::Timestamp) => self.date(profile, wanted),
            None if !profile.has_values => Ok(text),
            None if self.fits_format(profile) => self.date(profile, None),
            None if profile.not_boolean.is_none() => Ok(Column::of(DataType::Boolean, true)),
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
        Ok(Column { decimal: DECIMALS[index], ..Column::of(data_type, !numbers.is_decorated) })
    }

    /// Chooses the decimal mark of a column in which every mark has three digits after it.
    fn settle_decimal(&self, profile: &Profile, witness: &Witness) -> Result<usize> {
        let has_points = profile.numbers[0].fraction.is_some();
        match (self.decimal, self.delimiter) {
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
        let is_plain = order.is_some() && !profile.has_odd_dates;
        let is_too_fine = dates.has_nanoseconds && dates.exceeds_nanoseconds;
        let data_type = match wanted {
            Some(Type::Date) => DataType::Date32,
            None if !dates.has_time => DataType::Date32,
            None if is_too_fine || (dates.has_zoned && dates.has_local) => return Ok(Column::of(DataType::Utf8, true)),
            _ => DataType::Timestamp(
                if dates.has_nanoseconds && !is_too_fine { TimeUnit::Nanosecond } else { TimeUnit::Microsecond },
                dates.has_zoned.then(|| "+00:00".into()),
            ),
        };
        let is_plain = is_plain && (data_type != DataType::Date32 || !dates.has_time);
        Ok(Column { order, ..Column::of(data_type, is_plain) })
    }

    fn settle_order(&self, profile: &Profile) -> Result<usize> {
        if let Some(witness) = &profile.not_date {
            return fail_with_option!("{witness} is not a date; pass a date_format that fits it, or another type");
        }
        let fitting: Vec<_> = orders(profile).collect();
        let Some(&first) = fitting.first() else {
            let [day, month] = [DAY_FIRST, MONTH_FIRST].map(|order| profile.dates[order].misfit.as_ref());
            let both: Vec<_> = day.into_iter().chain(month).map(Witness::to_string).collect();
            return fail_with_option!(
                "the dates {} have day and month in different orders; correct them, or pass types => {{…: 'text'}}",
                both.join(" and ")
            );
        };
        let Some(witness) = fitting[1..].iter().find_map(|other| profile.two_dates[3 - first - other].as_ref()) else {
            return Ok(first);
        };
        if let Some(shown) = self.order.filter(|shown| fitting.contains(shown)) {
            return Ok(shown);
        }
        let formats: Vec<_> = fitting
            .iter()
            .map(|order| format!("date_format => '{}'", dates::pattern(&witness.start, *order)))
            .collect();
        fail_with_option!(
            "the date {witness} does not show which part is the day and which the month; pass {}",
            formats.join(" or ")
        )
    }
}
