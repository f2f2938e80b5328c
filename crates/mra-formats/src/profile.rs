//! What a column's values allow it to be, gathered in one pass.

use crate::error::Witness;
use crate::fits::{Dates, First, Numbers, merge, note};
use crate::missing::Missing;
use crate::numbers::{Shapes, is_long};
use crate::stored::{Stored, Tally};
use crate::words::Words;
use crate::{Decimal, Options, dates, numbers};

pub(crate) const DECIMALS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];

/// A column is clearly text once this many values, and a tenth of all, are neither numbers nor dates.
const MANY_WORDS: usize = 50;

/// Numbers may still follow. So many more values are counted, or so many if the words are few and may stand in for them.
const STILL_COUNTED: usize = 300;
const COUNTED_AMONG_FEW: usize = 4000;
/// After those, one row in so many is counted. It is prime, so that it does not keep meeting the same place in a pattern.
pub(crate) const STRIDE: usize = 127;

/// So many numbers show whether they vary.
const FIRST_NUMBERS: usize = 1000;

const SEEN_BITS: u32 = 11;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Profile {
    /// How many values there are, and how many of them are numbers and dates. They are estimates once it is clearly text.
    pub values: usize,
    pub numeric: usize,
    pub dated: usize,
    is_text: bool,
    /// How many values have been counted since.
    sampled: usize,
    pub words: Words,
    /// The first number that reads as an identifier, such as `007`, and how many there are.
    pub code: First,
    pub codes: usize,
    /// The first error or statistical mark, and how many there are.
    pub notable: First,
    pub notables: usize,
    /// Whether the column has a marker of a missing value, such as `NA`.
    pub has_missing: bool,
    pub not_boolean: First,
    /// How the values read as numbers, under each of [`DECIMALS`].
    pub numbers: [Numbers; 2],
    /// A value that is a different number under each decimal mark, while both marks fit the column.
    pub two_numbers: First,
    pub shapes: Shapes,
    /// A number such as `3.10`, and an integer that a float may round.
    pub padded: First,
    pub long: First,
    /// Two values that would be confused as numbers, if a further pass has found some.
    pub twins: Option<[Witness; 2]>,
    /// How the values read as dates, in each order of [`dates::readings`].
    pub dates: [Dates; 3],
    /// For each order, a value on which the two other orders disagree.
    pub two_dates: [First; 3],
    /// A value that is a date in no order.
    pub not_date: First,
    /// How the values read under the user's `date_format`.
    pub formatted: Dates,
    /// How a sheet stores the values.
    pub stored: Tally,
    /// For each spelling of [`dates::plain`], by its length and zone, whether it has been met.
    plain_dates: u64,
    /// Some short values that were no numbers, each with what it added to `values`, `dated` and `notables`. Dates and flags repeat.
    seen: Vec<(u128, [bool; 3])>,
}

pub(crate) fn boolean(text: &str) -> Option<bool> {
    [("true", true), ("false", false)].iter().find(|(word, _)| word.eq_ignore_ascii_case(text)).map(|(_, value)| *value)
}

impl Profile {
    pub fn has_values(&self) -> bool {
        self.values > 0
    }

    /// Whether most of its values are numbers, or most are dates.
    pub fn is_typed(&self) -> bool {
        2 * self.numeric.max(self.dated) > self.values
    }

    #[inline]
    pub fn add(&mut self, text: &str, line: usize, options: &Options) {
        if self.is_text {
            self.sample(text, 1, options);
        } else if !options.is_null(text) && (options.date_format.is_some() || !self.add_alike(text.as_bytes())) {
            self.add_unless_seen(text, line, options);
        }
    }

    /// Adds a sheet's cell.
    pub fn add_stored(&mut self, text: &str, stored: Stored, line: usize, options: &Options) {
        if options.is_null(text) && !matches!(stored, Stored::Below | Stored::Beside) {
            return;
        }
        self.stored.add(text, stored, line);
        match stored {
            Stored::Text => self.add(text, line, options),
            Stored::Below | Stored::Beside => {}
            _ => self.add_any(text, stored, line, options),
        }
    }

    /// Whether it is text whatever follows, and needs only a [sample](Self::sample) of the further rows.
    pub fn is_settled(&self) -> bool {
        self.sampled >= if self.words.are_few() { COUNTED_AMONG_FEW } else { STILL_COUNTED }
    }

    /// Counts a value for so many `rows`, in a column that is clearly text.
    #[inline(never)]
    pub fn sample(&mut self, text: &str, rows: usize, options: &Options) {
        self.sampled += 1;
        if options.is_missing(text) {
            return;
        }
        self.values += rows;
        let has_digit = text.len() <= 40 && text.bytes().any(|byte| byte.is_ascii_digit());
        if has_digit && DECIMALS.iter().any(|decimal| numbers::parse(text, *decimal).is_some()) {
            self.numeric += rows;
            self.words.add_number(text.as_bytes());
        } else if has_digit && dates::readings(text).iter().any(Option::is_some) {
            self.dated += rows;
        } else {
            self.words.add(text);
        }
    }

    #[inline]
    fn add_unless_seen(&mut self, text: &str, line: usize, options: &Options) {
        if text.len() > 14 {
            return self.add_any(text, Stored::Text, line, options);
        }
        let word = |bytes: &[u8]| u128::from(bytes.iter().fold(1_u64, |word, byte| word << 8 | u64::from(*byte)));
        let (first, rest) = text.as_bytes().split_at(text.len().min(7));
        let key = word(first) | word(rest) << 64;
        let slot = ((key as u64 ^ ((key >> 64) as u64).rotate_left(29)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
            >> (64 - SEEN_BITS)) as usize;
        if let Some(&(_, [value, date, notable])) = self.seen.get(slot).filter(|(known, _)| *known == key) {
            self.values += usize::from(value);
            self.dated += usize::from(date);
            self.notables += usize::from(notable);
            return self.judge_if_text(options);
        }
        let (before, numeric) = ([self.values, self.dated, self.notables], self.numeric);
        self.add_any(text, Stored::Text, line, options);
        // A short file is not worth the table.
        if self.numeric == numeric && line > MANY_WORDS && !self.is_text {
            self.seen.resize(1 << SEEN_BITS, Default::default());
            self.seen[slot] = (key, [self.values > before[0], self.dated > before[1], self.notables > before[2]]);
        }
    }

    /// Counts a plain number or date if an earlier one has taught all that it could, and says whether it did.
    #[inline]
    fn add_alike(&mut self, text: &[u8]) -> bool {
        if self.numeric > 0 && self.not_date.is_some() {
            let knows_fractions = || self.numbers[0].fraction.is_some() && self.numbers[1].misfit.is_some();
            let is_known = |shape: Shapes| self.shapes.contains(shape) && (!shape.has_fraction() || knows_fractions());
            if Shapes::of(text).is_some_and(is_known) {
                if self.numeric < FIRST_NUMBERS {
                    self.words.add_number(text);
                }
                (self.values, self.numeric) = (self.values + 1, self.numeric + 1);
                return true;
            }
        } else if let Some(moment) = dates::plain(text) {
            let spelling = 1 << (2 * text.len() + usize::from(moment.has_zone));
            let is_known = self.plain_dates & spelling != 0;
            self.plain_dates |= spelling;
            (self.values, self.dated) = (self.values + usize::from(is_known), self.dated + usize::from(is_known));
            return is_known;
        }
        false
    }

    fn add_any(&mut self, text: &str, stored: Stored, line: usize, options: &Options) {
        if let Some(missing) = options.missing(text) {
            self.has_missing = true;
            if missing == Missing::Notable {
                note(&mut self.notable, line, text);
                self.notables += 1;
            }
            return;
        }
        self.values += 1;
        if self.not_boolean.is_none() && boolean(text).is_none() {
            note(&mut self.not_boolean, line, text);
        }
        let is_number = self.add_number(text, stored, line);
        self.numeric += usize::from(is_number);
        let is_date = (!is_number || self.not_date.is_none()) && self.add_date(text, line);
        if is_number {
            self.words.add_number(text.as_bytes());
        } else if !is_date {
            self.words.add(text);
        }
        if let (Some(format), None) = (&options.date_format, &self.formatted.misfit) {
            let moment = match stored {
                Stored::Date => dates::readings(text)[dates::YEAR_FIRST],
                _ => dates::formatted(text, format),
            };
            self.formatted.add(moment, line, text);
        }
        self.judge_if_text(options);
    }

    #[inline]
    fn judge_if_text(&mut self, options: &Options) {
        let words = self.values - self.numeric.max(self.dated);
        self.is_text = words > MANY_WORDS.max(self.values / 10)
            && self.not_boolean.is_some()
            && (options.date_format.is_none() || self.formatted.misfit.is_some());
    }

    /// Adds the profile of the rows that follow, whose lines are `shift` too low.
    pub fn merge(&mut self, later: Self, shift: usize) {
        self.values += later.values;
        self.numeric += later.numeric;
        self.dated += later.dated;
        self.notables += later.notables;
        self.codes += later.codes;
        self.words.merge(later.words);
        self.shapes.insert(later.shapes);
        self.has_missing |= later.has_missing;
        // A sheet has one part.
        self.stored = later.stored;
        let firsts = [
            &mut self.notable,
            &mut self.not_boolean,
            &mut self.two_numbers,
            &mut self.not_date,
            &mut self.code,
            &mut self.padded,
            &mut self.long,
        ];
        let laters =
            [later.notable, later.not_boolean, later.two_numbers, later.not_date, later.code, later.padded, later.long];
        for (first, later) in firsts.into_iter().zip(laters).chain(self.two_dates.iter_mut().zip(later.two_dates)) {
            merge(first, later, shift);
        }
        for (numbers, later) in self.numbers.iter_mut().zip(later.numbers) {
            merge(&mut numbers.misfit, later.misfit, shift);
            merge(&mut numbers.fraction, later.fraction, shift);
            later.units.into_iter().for_each(|unit| numbers.add_spelling(later.is_decorated, later.is_lossy, unit));
        }
        for (dates, later) in self.dates.iter_mut().zip(later.dates).chain([(&mut self.formatted, later.formatted)]) {
            dates.merge(later, shift);
        }
    }

    fn add_shape(&mut self, text: &str, line: usize) {
        if let Some(shape) = Shapes::of(text.as_bytes()) {
            self.shapes.insert(shape);
            if shape.is_padded() {
                note(&mut self.padded, line, text);
            }
        }
    }

    /// Says whether it is a number under either mark.
    fn add_number(&mut self, text: &str, stored: Stored, line: usize) -> bool {
        let mut read = [None::<numbers::Number>; 2];
        for (index, numbers) in self.numbers.iter_mut().enumerate() {
            let has_no_mark =
                |number: &numbers::Number| stored.is_number() || (number.is_plain && number.integer.is_some());
            read[index] = read[0].filter(has_no_mark).or_else(|| numbers::parse(text, DECIMALS[index]));
            let Some(number) = read[index] else {
                note(&mut numbers.misfit, line, text);
                continue;
            };
            if number.integer.is_none() {
                note(&mut numbers.fraction, line, text);
            }
            numbers.add_spelling(numbers.misfit.is_none() && !number.is_plain, number.is_code, number.unit);
        }
        let fits_both = self.numbers.iter().all(|numbers| numbers.misfit.is_none());
        if fits_both && matches!(read, [Some(one), Some(other)] if one.value != other.value) {
            note(&mut self.two_numbers, line, text);
        }
        self.add_shape(text, line);
        if read[0].and_then(|number| number.integer).is_some_and(is_long) && !stored.is_number() {
            note(&mut self.long, line, text);
        }
        let is_number = read.iter().any(Option::is_some);
        if is_number && read.iter().flatten().all(|number| number.is_code) {
            note(&mut self.code, line, text);
            self.codes += 1;
        }
        is_number
    }

    /// Says whether it is a date in any order.
    fn add_date(&mut self, text: &str, line: usize) -> bool {
        let readings = dates::readings(text);
        let is_date = readings.iter().any(Option::is_some);
        self.dated += usize::from(is_date);
        if !is_date {
            note(&mut self.not_date, line, text);
        }
        for order in 0..3 {
            self.dates[order].add(readings[order], line, text);
            if readings[(order + 1) % 3] != readings[(order + 2) % 3] {
                note(&mut self.two_dates[order], line, text);
            }
        }
        is_date
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_quick_ways_teach_what_the_slow_one_does() {
        let pieces = [
            "1",
            "-",
            "0",
            ".",
            "234",
            "99999999999",
            "2024-02-29",
            "2023-02-29",
            " 23:59:59",
            "T24:00:00",
            "Z",
            ".5",
            "x",
        ];
        let (mut rng, options, mut taken) = (StdRng::seed_from_u64(1), Options::default(), 0);
        for _ in 0..8000 {
            let (mut quick, mut slow) = (Profile::default(), Profile::default());
            let start =
                *["", "1", "true", "#REF!", "1/2/24", "2024-02-29", "2024-02-29 23:59:59"].choose(&mut rng).unwrap();
            for line in 100..106 {
                let text = (0..rng.random_range(0..3))
                    .fold(start.to_owned(), |text, _| text + pieces.choose(&mut rng).unwrap());
                assert!(dates::plain(text.as_bytes()).is_none_or(|moment| dates::readings(&text) == [Some(moment); 3]));
                taken += usize::from(quick.clone().add_alike(text.as_bytes()));
                quick.add(&text, line, &options);
                if !text.is_empty() {
                    slow.add_any(&text, Stored::Text, line, &options);
                }
            }
            for profile in [&mut quick, &mut slow] {
                (profile.plain_dates, profile.seen) = (0, Vec::new());
                profile.dates.iter_mut().for_each(|dates| (dates.count, dates.days) = (0, None));
            }
            assert_eq!(quick, slow);
        }
        assert!(taken > 2000, "{taken}");
    }
}
