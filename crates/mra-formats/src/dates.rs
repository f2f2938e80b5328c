//! Dates and times as people write them.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// The part that a date starts with, as an index into [`readings`].
pub(crate) const DAY_FIRST: usize = 0;
pub(crate) const MONTH_FIRST: usize = 1;
pub(crate) const YEAR_FIRST: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Moment {
    /// The date and time, in UTC if the text has a zone.
    pub at: NaiveDateTime,
    pub has_time: bool,
    pub has_zone: bool,
}

impl Moment {
    fn day(date: NaiveDate) -> Self {
        Self { at: date.and_time(NaiveTime::MIN), has_time: false, has_zone: false }
    }
}

/// A spreadsheet's count of days, if it is of the years 1927 to 2118.
pub(crate) fn serial(text: &str) -> Option<Moment> {
    let days = text.parse::<f64>().ok().filter(|days| (10_000.0..80_000.0).contains(days))?;
    let at = NaiveDate::from_ymd_opt(1899, 12, 30)?.and_time(NaiveTime::MIN)
        + TimeDelta::seconds((days * 86_400.0).round() as i64);
    Some(Moment { at, has_time: days.fract() != 0.0, has_zone: false })
}

/// Reads `text` by a `strftime` pattern, or if that is `excel`, as a [`serial`] number or a date that kept its format.
pub(crate) fn formatted(text: &str, format: &str) -> Option<Moment> {
    if format == "excel" {
        return serial(text).or_else(|| plain(text.as_bytes()));
    }
    let zoned = DateTime::parse_from_str(text, format).map(|at| (at.naive_utc(), true));
    match zoned.or_else(|_| NaiveDateTime::parse_from_str(text, format).map(|at| (at, false))) {
        Ok((at, has_zone)) => Some(Moment { at, has_time: true, has_zone }),
        Err(_) => NaiveDate::parse_from_str(text, format)
            .or_else(|_| NaiveDate::parse_from_str(&format!("{text} 1"), &format!("{format} %d")))
            .ok()
            .map(Moment::day),
    }
}

/// The `strftime` pattern that reads a date of three numbers in an order, for an error to suggest.
pub(crate) fn pattern(text: &str, order: usize) -> String {
    let mut rest = text.trim();
    let [_, gap, _, _, last] = [true, false, true, false, true]
        .map(|is_number| take(&mut rest, |byte| byte.is_ascii() && byte.is_ascii_digit() == is_number));
    let year = if last.len() == 4 { "%Y" } else { "%y" };
    let parts = match order {
        DAY_FIRST => ["%d", "%m", year],
        MONTH_FIRST => ["%m", "%d", year],
        _ => [year, "%m", "%d"],
    };
    let has_half = rest.ends_with(['M', 'm']);
    let time = match (rest.matches(':').count(), has_half) {
        (0, _) => "",
        (1, false) => " %H:%M",
        (1, true) => " %I:%M %p",
        (_, false) => " %H:%M:%S%.f",
        (_, true) => " %I:%M:%S %p",
    };
    parts.join(gap) + time
}

/// A quick [`readings`] for RFC 3339 in the years 1700 to 2199, with microseconds at most and no offset but `Z`.
#[inline]
pub(crate) fn plain(text: &[u8]) -> Option<Moment> {
    let number = |digits: &[u8]| {
        digits.iter().try_fold(0, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + u32::from(digit - b'0')))
    };
    let ([year @ .., b'-', m, n, b'-', d, e], rest) = text.split_first_chunk::<10>()? else { return None };
    let year = number(year).filter(|year| (1700..2200).contains(year))?;
    let date = NaiveDate::from_ymd_opt(year as i32, number(&[*m, *n])?, number(&[*d, *e])?)?;
    if rest.is_empty() {
        return Some(Moment::day(date));
    }
    let ([b' ' | b'T', h, i, b':', m, n, b':', s, t], rest) = rest.split_first_chunk::<9>()? else { return None };
    let micros = match rest.strip_suffix(b"Z").unwrap_or(rest) {
        [] => 0,
        [b'.', digits @ ..] if (1..=6).contains(&digits.len()) => number(digits)? * 10_u32.pow(6 - digits.len() as u32),
        _ => return None,
    };
    let at = date.and_hms_micro_opt(number(&[*h, *i])?, number(&[*m, *n])?, number(&[*s, *t])?, micros)?;
    Some(Moment { at, has_time: true, has_zone: rest.ends_with(b"Z") })
}

/// What `text` means with the day, the month or the year first. A spelling that shows its own order,
/// such as `2025-01-02` or `2 Jan 2025`, means the same under all three.
pub(crate) fn readings(text: &str) -> [Option<Moment>; 3] {
    let Some((dates, rest)) = dates(text.trim()) else { return [None; 3] };
    if rest.is_empty() {
        return dates.map(|date| date.map(Moment::day));
    }
    let Some((time, offset)) = time(rest) else { return [None; 3] };
    dates.map(|date| {
        let at = date?.and_time(time).checked_sub_signed(offset.unwrap_or_default())?;
        Some(Moment { at, has_time: true, has_zone: offset.is_some() })
    })
}

fn dates(mut rest: &str) -> Option<([Option<NaiveDate>; 3], &str)> {
    let is_gap = |byte: u8| b"-/., ".contains(&byte);
    let mut first = part(&mut rest)?;
    if position(&WEEKDAYS, first).is_some() {
        take(&mut rest, is_gap);
        first = part(&mut rest)?;
    }
    let (gap, second) = (take(&mut rest, is_gap), part(&mut rest)?);
    let (next_gap, third) = (take(&mut rest, is_gap), part(&mut rest)?);
    let date =
        |year_text: &str, month: Option<u32>, day: &str| NaiveDate::from_ymd_opt(year(year_text)?, month?, small(day)?);
    let dates = match (position(&MONTHS, first), position(&MONTHS, second)) {
        _ if gap.is_empty() != next_gap.is_empty() => return None,
        (month @ Some(_), _) => [date(third, month, second); 3],
        (_, month @ Some(_)) if first.len() == 4 => [date(first, month, third); 3],
        (_, month @ Some(_)) => [date(third, month, first); 3],
        _ if gap != next_gap || !matches!(gap, "-" | "/" | "." | ". ") => return None,
        _ if first.len() == 4 => [date(first, small(second), third); 3],
        // A version or a part number, such as 1.2.10.
        _ if third.len() == 2 && gap != "/" && first.len() + second.len() < 4 => return None,
        _ => [date(third, small(second), first), date(third, small(first), second), date(first, small(second), third)],
    };
    Some((dates, rest))
}

/// A run of letters, or of digits without the ending of `1st`.
fn part<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let digits = take(rest, |byte| byte.is_ascii_digit());
    if digits.is_empty() {
        return Some(take(rest, |byte| byte.is_ascii_alphabetic())).filter(|word| !word.is_empty());
    }
    *rest = ["st", "nd", "rd", "th"].iter().find_map(|ending| rest.strip_prefix(ending)).unwrap_or(rest);
    Some(digits)
}

/// The time after a date, and its offset from UTC.
fn time(text: &str) -> Option<(NaiveTime, Option<TimeDelta>)> {
    let digits = |rest: &mut &str| small(take(rest, |byte| byte.is_ascii_digit()));
    let mut rest = text.strip_prefix(['T', ' ', ','])?.trim_start();
    let mut hour = digits(&mut rest)?;
    rest = rest.strip_prefix(':')?;
    let (minute, mut second, mut nanos) = (digits(&mut rest)?, 0, 0);
    if let Some(after) = rest.strip_prefix(':') {
        rest = after;
        second = digits(&mut rest)?;
        if let Some(after) = rest.strip_prefix(['.', ',']) {
            rest = after;
            let fraction = take(&mut rest, |byte| byte.is_ascii_digit());
            let scale = 10u32.pow(9usize.checked_sub(fraction.len())? as u32);
            nanos = fraction.parse::<u32>().ok()? * scale;
        }
    }
    rest = rest.trim_start();
    for (half, start) in [("am", 0), ("pm", 12)] {
        if rest.get(..2).is_some_and(|suffix| suffix.eq_ignore_ascii_case(half)) && (1..=12).contains(&hour) {
            (hour, rest) = (hour % 12 + start, rest[2..].trim_start());
            break;
        }
    }
    let offset = match rest {
        "" => None,
        "Z" | "UTC" | "GMT" => Some(TimeDelta::zero()),
        _ => Some(offset(rest)?),
    };
    Some((NaiveTime::from_hms_nano_opt(hour, minute, second, nanos)?, offset))
}

fn offset(text: &str) -> Option<TimeDelta> {
    let (hours, minutes) = text.strip_prefix(['+', '-'])?.split_at_checked(2)?;
    let minutes = if minutes.is_empty() { 0 } else { small(minutes.strip_prefix(':').unwrap_or(minutes))? };
    let size = TimeDelta::minutes(i64::from(small(hours)? * 60 + minutes));
    Some(if text.starts_with('-') { -size } else { size })
}

/// `accepts` takes only ASCII.
fn take<'a>(rest: &mut &'a str, accepts: impl Fn(u8) -> bool) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(rest.bytes().take_while(|byte| accepts(*byte)).count());
    taken
}

/// The number, from 1, of the name that `word` spells or abbreviates.
fn position(names: &[&str], word: &str) -> Option<u32> {
    if word.len() < 3 || word.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let matches = |name: &str| name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    names.iter().zip(1..).find(|(name, _)| matches(name)).map(|(_, number)| number)
}

fn small(digits: &str) -> Option<u32> {
    digits.parse().ok().filter(|_| digits.len() <= 2)
}

/// Two digits are read as POSIX reads them.
fn year(digits: &str) -> Option<i32> {
    match (digits.len(), digits.parse().ok()?) {
        (4, year) => Some(year),
        (2, year @ 69..) => Some(1900 + year),
        (2, year) => Some(2000 + year),
        _ => None,
    }
}
