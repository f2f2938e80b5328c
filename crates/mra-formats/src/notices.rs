//! What the user is told of a column: which values were changed, and why it is text.

use arrow::datatypes::DataType;
use mra_profile::text::{READS_AS_DURATION, READS_AS_NUMBER};

use crate::column::has_labels;
use crate::error::{Witness, and_more};
use crate::json::Key;
use crate::profile::Profile;
use crate::{dates, names, words};

/// A column, with the type that it is read as.
pub(crate) struct Reading<'a> {
    pub name: &'a str,
    pub profile: &'a Profile,
    pub data_type: &'a DataType,
    /// Whether the user chose the type.
    pub is_given: bool,
    /// Set for JSON, which takes no options.
    pub key: Option<&'a Key>,
}

/// Why a column is text.
pub(crate) struct Cause {
    pub message: String,
    /// Whether it is worth a notice. Otherwise the column is likely meant as text, and only a query's error tells it.
    pub is_told: bool,
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn confused([first, second]: &[Witness; 2]) -> String {
    if first.start.parse::<f64>() == second.start.parse() {
        format!("{first} and {second} as the same number")
    } else {
        format!("{second} as less than {first}")
    }
}

/// One notice serves all the columns.
pub(crate) fn merged_across(names: &[String], profiles: &[Profile]) -> Option<String> {
    let all = names.iter().zip(profiles).filter_map(|(name, profile)| Some((profile.stored.beside?, name)));
    let (line, name) = all.min_by_key(|(line, _)| *line)?;
    Some(format!(
        "a cell that is merged over several columns is read in the first, and is NULL in the others, as in {name} on \
         line {line}"
    ))
}

impl Reading<'_> {
    pub fn notices(&self) -> Vec<String> {
        let Self { name, profile, .. } = self;
        let repeated = profile.stored.repeated.map(|line| {
            format!(
                "repeated each number that is merged over several rows, as on line {line}, so a sum counts it in each"
            )
        });
        let below = profile.stored.below.map(|line| {
            format!(
                "a number that is merged over several rows is read in the first, and is NULL below, as on line {line}; \
                 pass fill => {} to repeat it",
                quoted(name)
            )
        });
        let [marks, rounding] = self.losses(self.data_type);
        let all = [repeated, below, marks, self.serials(), self.twins(), rounding].into_iter().flatten();
        all.map(|notice| format!("column {name}: {notice}")).collect()
    }

    /// What is lost if it is read as a type, which may be wider than its own.
    pub fn losses(&self, read_as: &DataType) -> [Option<String>; 2] {
        let marks = self.profile.notable.as_ref().filter(|_| !read_as.is_string());
        let marks = marks.map(|first| format!("read {first}{} as NULL", and_more(self.profile.notables)));
        [marks, self.rounding().filter(|_| read_as.is_floating())]
    }

    fn twins(&self) -> Option<String> {
        let twins = self.profile.twins.as_ref().filter(|_| self.data_type.is_numeric() && !self.is_given)?;
        let advice = self.pass_type("text");
        Some(format!("read {}; if they are versions or codes, {advice}", confused(twins)))
    }

    fn rounding(&self) -> Option<String> {
        let long = self.profile.long.as_ref().filter(|_| !self.is_given)?;
        let advice =
            if self.key.is_some() { String::new() } else { format!("; {} to keep it", self.pass_type("text")) };
        Some(format!("{long} may be rounded, since the column has fractions too{advice}"))
    }

    fn pass_type(&self, type_name: &str) -> String {
        let is_word =
            self.name.chars().all(|c| c.is_alphanumeric() || c == '_') && !self.name.starts_with(char::is_numeric);
        let name = if is_word { self.name.into() } else { format!("\"{}\"", self.name.replace('"', "\"\"")) };
        format!("pass types => {{{name}: '{type_name}'}}")
    }

    fn serials(&self) -> Option<String> {
        let first = self.first_serial().filter(|_| self.data_type.is_numeric() && names::says_date(self.name))?;
        Some(format!("read {first} as a number; if it is a spreadsheet's date, pass date_format => 'excel'"))
    }

    /// The first value that is no date, if `date_format` could make it one.
    fn first_serial(&self) -> Option<&Witness> {
        let first = self.profile.not_date.as_ref().filter(|_| !self.is_given && self.key.is_none());
        first.filter(|first| dates::serial(&first.start).is_some())
    }

    /// What a column of text holds, if all of it can be added up.
    pub fn reads_as(&self) -> Option<&'static str> {
        let Profile { values, numeric, dated, codes, ref words, .. } = *self.profile;
        // `CAST` takes neither thousands separators nor units.
        let are_plain = self.profile.numbers[0].misfit.is_none() && codes == 0;
        match () {
            _ if *self.data_type != DataType::Utf8 || self.is_given || values == 0 => None,
            _ if numeric == values && are_plain && self.key.is_some() => Some(READS_AS_NUMBER),
            _ => (numeric + dated == 0 && words.are_durations()).then_some(READS_AS_DURATION),
        }
    }

    pub fn why_text(&self) -> Option<Cause> {
        if *self.data_type != DataType::Utf8 || self.is_given || !self.profile.has_values() {
            return None;
        }
        let Profile { values, numeric, dated, .. } = *self.profile;
        let (cause, is_told) = if self.key.is_some_and(|key| !key.has_numbers) && numeric > dated {
            (numeric == values).then(|| ("its numbers are in quotes; use CAST(… AS DOUBLE)".into(), false))?
        } else if self.profile.numbers.iter().any(|numbers| numbers.misfit.is_none()) {
            self.lossy_numbers()?
        } else if self.profile.not_date.is_none() {
            self.unlike_times()?
        } else {
            self.misfit()?
        };
        Some(Cause { message: format!("column {} is text, because {cause}", self.name), is_told })
    }

    /// Every value is a number, but some would lose a part of what they say.
    fn lossy_numbers(&self) -> Option<(String, bool)> {
        let Profile { values, codes, code, numbers, .. } = self.profile;
        let fitting = numbers.iter().find(|numbers| numbers.misfit.is_none())?;
        if let [Some(first), Some(second)] = fitting.units {
            return Some((format!("it has amounts in both {first} and {second}"), true));
        }
        let advice = format!("{} if it holds amounts", self.advice(self.pass_type("double")));
        if has_labels(self.name, self.profile) {
            let cause = match &self.profile.twins {
                Some(twins) => format!("it would otherwise read {}", confused(twins)),
                None => format!("a number would drop the last 0 of {}", self.profile.padded.as_ref()?),
            };
            return Some((format!("{cause}; {advice}"), !names::says_identifier(self.name)));
        }
        let cause = format!("{} has zeros in front, or is a code that a number would change; {advice}", code.as_ref()?);
        Some((cause, 20 * codes <= *values && !names::says_identifier(self.name)))
    }

    fn unlike_times(&self) -> Option<(String, bool)> {
        let dates = self.profile.dates.iter().find(|dates| dates.misfit.is_none())?;
        let advice = self.advice(self.pass_type("timestamp"));
        if dates.has_zoned && dates.has_local {
            Some((format!("only some of its times have an offset; {advice} to read the others as UTC"), true))
        } else {
            (dates.has_nanoseconds && dates.exceeds_nanoseconds)
                .then(|| (format!("its times span too many years for their nanoseconds; {advice}"), true))
        }
    }

    /// Some values are numbers or dates, and some are not.
    fn misfit(&self) -> Option<(String, bool)> {
        let Profile { values, numeric, dated, numbers, not_date, words, .. } = self.profile;
        let typed = *numeric.max(dated);
        let stand_in = words.stand_in(typed, *values, dated > numeric);
        if !stand_in && 2 * typed < *values {
            return None;
        }
        let (witness, what) = if numeric >= dated {
            let [point, comma] = numbers.each_ref().map(|numbers| numbers.misfit.as_ref());
            let what = if 2 * typed >= *values { "a number like the others" } else { "a number" };
            (std::cmp::max_by_key(point?, comma?, |witness| witness.line), what)
        } else {
            (not_date.as_ref()?, "a date")
        };
        let advice = match self.first_serial().filter(|_| *dated > 0 && numeric + dated == *values) {
            Some(_) => "pass date_format => 'excel' if its numbers are a spreadsheet's dates".into(),
            None => self.advice(format!("pass null => {} to read it as NULL", quoted(&witness.start))),
        };
        let is_rare = 10 * typed >= 9 * values || (typed > 1 && typed + 1 == *values);
        let is_date = dates::readings(&witness.start).iter().any(Option::is_some);
        let are_codes = (numeric >= dated && numbers.iter().all(|numbers| numbers.is_lossy))
            || (!is_date && words::is_code(&witness.start, !is_rare))
            || (!is_rare && names::says_identifier(self.name));
        Some((format!("{witness} is not {what}; correct it, or {advice}"), stand_in && !are_codes))
    }

    fn advice(&self, with_option: String) -> String {
        if self.key.is_some() { "use try_cast".into() } else { with_option }
    }
}
