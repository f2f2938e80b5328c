//! Months and durations that are written as text.

use chrono::{Month, NaiveDate};

/// The key in a field's metadata under which a reader says what a column of text holds.
pub const READS_AS: &str = "mra.reads_as";
/// Numbers that are in quotes.
pub const READS_AS_NUMBER: &str = "number";
/// What [`duration`] reads.
pub const READS_AS_DURATION: &str = "duration";
/// No value but marks such as those of [`MISSING`], so that the reader could choose no type.
pub const READS_AS_NOTHING: &str = "nothing";
/// The common marks for a missing number.
pub const MISSING: [&str; 10] = ["", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "..", "-"];

/// A date such as `2025-04-30`, or the first day of a month or a quarter: `2025-04`, `04/2025`, `Apr 2025` or `2025-Q2`.
pub fn date(text: &str) -> Option<NaiveDate> {
    let text = text.trim();
    let parts = Vec::from_iter(text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty()));
    let number = |part: &str| part.parse::<u32>().ok().filter(|_| !part.starts_with('+'));
    let year = |part: &str| number(part).filter(|_| part.len() == 4).map(|year| year as i32);
    let month = |part: &str| match part.strip_prefix(['Q', 'q']) {
        Some(quarter) => number(quarter).filter(|quarter| (1..=4).contains(quarter)).map(|quarter| 3 * quarter - 2),
        None if part.eq_ignore_ascii_case("sept") => Some(9),
        None => part.parse::<Month>().ok().map(|month| month.number_from_month()).or_else(|| number(part)),
    };
    let first_day = |first: &str, second: &str| NaiveDate::from_ymd_opt(year(first)?, month(second)?, 1);
    match parts[..] {
        [first, second, day] => NaiveDate::from_ymd_opt(year(first)?, number(second)?, number(day)?),
        // 2025.1 is a number, and could be January or October.
        [first, second] if !(text.contains('.') && second.len() == 1) => {
            first_day(first, second).or_else(|| first_day(second, first))
        }
        [joined] => {
            joined.split_at_checked(4).filter(|(_, rest)| rest.starts_with('Q')).and_then(|(a, b)| first_day(a, b))
        }
        _ => None,
    }
}

/// The seconds of `h:mm:ss`, whose hours may pass 24. `12:30` could be hours or minutes, so it is none.
pub fn duration(text: &str) -> Option<i64> {
    let text = text.trim();
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) =
        rest.split_once(':').filter(|(minutes, seconds)| minutes.len() == 2 && seconds.len() == 2)?;
    let number = |part: &str| part.parse::<u32>().ok().filter(|_| !part.starts_with('+')).map(i64::from);
    let below_60 = |part: &str| number(part).filter(|&number| number < 60);
    Some(sign * (3600 * number(hours)? + 60 * below_60(minutes)? + below_60(seconds)?))
}

/// The words of `TotalUS` or `user_id`, in lower case.
pub(crate) fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut follows_lower) = (String::new(), false);
    for letter in name.chars() {
        spaced.extend((follows_lower && letter.is_uppercase()).then_some(' ').into_iter().chain(letter.to_lowercase()));
        follows_lower = letter.is_lowercase();
    }
    spaced.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_month_or_a_quarter_is_its_first_day() {
        for text in
            ["2025-04", "2025/4", "04/2025", "Apr 2025", "april, 2025", "2025-Apr", "Q2 2025", "2025Q2", "2025-04-01"]
        {
            assert_eq!(date(text), NaiveDate::from_ymd_opt(2025, 4, 1), "{text}");
        }
        for text in [
            "",
            "2025",
            "2025-13",
            "2025.1",
            "Apr 25",
            "2024-2025",
            "01/04/2025",
            "2025-Q5",
            "2025-04-01 10:00",
            "202é",
        ] {
            assert_eq!(date(text), None, "{text}");
        }
    }

    #[test]
    fn a_duration_has_hours_minutes_and_seconds() {
        assert_eq!(["26:00:05", "-0:01:30"].map(duration), [Some(93_605), Some(-90)]);
        assert_eq!(["12:30", "1:60:00", "1:2:3", "0:00:01.5", "1:+1:00"].map(duration), [None; 5]);
    }
}
