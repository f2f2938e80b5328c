//! Numbers as people write them.

/// A way to write numbers, spelt as in Python and d3: `$,.0f`, `.1%`, `,.2f €` or `$.3s`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Format {
    prefix: String,
    suffix: String,
    is_grouped: bool,
    precision: Option<usize>,
    notation: Notation,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Notation {
    /// Significant digits, and M, B or T.
    #[default]
    Short,
    Fixed,
    Percent,
}

const MOST_DIGITS: usize = 15;

impl Format {
    pub fn percent() -> Self {
        Self { notation: Notation::Percent, is_grouped: true, ..Self::default() }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let read = |start: usize| {
            let rest = text[start..].strip_prefix(',');
            let (is_grouped, mut rest, mut precision) = (rest.is_some(), rest.unwrap_or(&text[start..]), None);
            if let Some(after) = rest.strip_prefix('.') {
                rest = after.trim_start_matches(|c: char| c.is_ascii_digit());
                precision = Some(after[..after.len() - rest.len()].parse().ok().filter(|&n| n <= MOST_DIGITS)?);
            }
            let (notation, precision) = match rest.chars().next() {
                Some('f') => (Notation::Fixed, precision.or(Some(2))),
                Some('d') | None if precision.is_none() => (Notation::Fixed, Some(0)),
                Some('%') => (Notation::Percent, precision),
                Some('s') => (Notation::Short, precision),
                _ => return None,
            };
            let (prefix, suffix) = (text[..start].to_owned(), rest.get(1..).unwrap_or_default().to_owned());
            let is_apart = !prefix.contains([',', '{']) && !suffix.starts_with(char::is_alphanumeric);
            is_apart.then_some(Self { prefix, suffix, is_grouped, precision, notation })
        };
        // Letters in front are a currency's, unless nothing else is left to be the notation.
        let marks = text.match_indices([',', '.']).map(|(at, _)| at);
        let last = text.char_indices().next_back().filter(|_| !text.contains(|c: char| c.is_ascii_digit() || c == '.'));
        let last = last.map(|(at, _)| at).filter(|&at| !text[..at].ends_with(char::is_alphabetic));
        (marks.chain(last).find_map(read))
            .ok_or_else(|| format!("'{text}' is no format; examples are '$,.0f', '.1%', ',.2f €' and '$.3s'"))
    }

    pub fn write(&self, value: f64) -> String {
        self.with_digits(value, 0)
    }

    /// Two values, with enough digits that they differ.
    pub fn pair(&self, values: [f64; 2]) -> [String; 2] {
        let written = |more: usize| values.map(|value| self.with_digits(value, more));
        (0..8).map(written).find(|[first, second]| first != second).unwrap_or_else(|| written(0))
    }

    /// A difference, with its sign. That of two percentages is in points.
    pub fn change(&self, value: f64) -> String {
        let size = self.size(value);
        let is_zero = !size.contains(|c: char| ('1'..='9').contains(&c));
        format!(
            "{}{size}",
            if is_zero {
                ""
            } else if value < 0.0 {
                "−"
            } else {
                "+"
            }
        )
    }

    /// A difference, without its sign.
    pub fn size(&self, value: f64) -> String {
        let text = self.write(value.abs());
        if self.notation == Notation::Percent { text.replacen('%', " points", 1) } else { text }
    }

    fn with_digits(&self, value: f64, more: usize) -> String {
        let fixed = |size: f64, decimals: usize| {
            let text = format!("{size:.decimals$}");
            if self.is_grouped { grouped(&text) } else { text }
        };
        let size = value.abs();
        let text = match (self.notation, self.precision) {
            _ if size >= 1e15 || size.is_nan() => significant(size, 3 + more),
            (Notation::Short, digits) => short(size, digits.unwrap_or(3).max(1) + more),
            (Notation::Fixed, decimals) => fixed(size, decimals.unwrap_or(0)),
            (Notation::Percent, Some(decimals)) => fixed(100.0 * size, decimals) + "%",
            (Notation::Percent, None) if size == 0.0 => "0%".into(),
            (Notation::Percent, None) => {
                let decimals = (1.0 - (100.0 * size).log10().floor()).clamp(f64::from(size < 1.0), 8.0);
                fixed(100.0 * size, decimals as usize + more) + "%"
            }
        };
        let is_negative = value < 0.0 && (size.is_infinite() || text.contains(|c: char| ('1'..='9').contains(&c)));
        format!("{}{}{text}{}", if is_negative { "−" } else { "" }, self.prefix, self.suffix)
    }
}

/// 4.54B, 12,300 or 0.00801.
fn short(size: f64, digits: usize) -> String {
    let rounded: f64 = format!("{size:.*e}", digits - 1).parse().unwrap_or(size);
    match [(1e12, "T"), (1e9, "B"), (1e6, "M")].into_iter().find(|(unit, _)| rounded >= *unit) {
        Some((unit, letter)) => significant(rounded / unit, digits) + letter,
        None => significant(size, digits),
    }
}

/// Rounds the fraction of a number, to leave `digits` significant digits.
pub fn significant(value: f64, digits: usize) -> String {
    if value == 0.0 {
        return "0".to_owned();
    }
    if !(1e-4..1e15).contains(&value.abs()) {
        return format!("{value:.*e}", digits.saturating_sub(1));
    }
    let decimals = (digits as f64 - 1.0 - value.abs().log10().floor()).max(0.0) as usize;
    let text = format!("{value:.decimals$}");
    grouped(if decimals == 0 { &text } else { text.trim_end_matches('0').trim_end_matches('.') })
}

/// A number's text, with commas between its thousands.
pub fn grouped(number: &str) -> String {
    let start = usize::from(number.starts_with('-'));
    let end = number[start..].find(|c: char| !c.is_ascii_digit()).map_or(number.len(), |length| start + length);
    let mut text = number.to_owned();
    for at in (start + 1..end).rev().filter(|at| (end - at).is_multiple_of(3)) {
        text.insert(at, ',');
    }
    text
}

/// A share such as 45%, or 4.5% if it is small.
pub fn share(value: f64) -> String {
    let digits = if (0.995..1.0).contains(&value.abs()) { 3 } else { 2 };
    significant(100.0 * value, digits).replace('-', "−") + "%"
}

/// How far `after` is from `before`, as " (+12%)". It is empty where that has no meaning.
pub fn relative(before: f64, after: f64) -> String {
    let change = (after - before) / before;
    if before > 0.0 && after >= 0.0 && change.is_finite() {
        format!(" ({}{})", if change > 0.0 { "+" } else { "" }, share(change))
    } else {
        String::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_by_default() {
        let written = [4_540_472_220.0, 999_999.7, 12_345.6, -0.008_009, 0.0].map(|v| Format::default().write(v));
        assert_eq!(written, ["4.54B", "1M", "12,346", "−0.00801", "0"]);
        assert_eq!([0.008_009, 0.265_4, 1.0].map(|v| Format::percent().write(v)), ["0.80%", "26.5%", "100%"]);
        assert_eq!(Format::default().pair([4.541e9, 4.543e9]), ["4.541B", "4.543B"]);
        assert_eq!(Format::percent().change(-0.0042), "−0.42 points");
    }

    #[test]
    fn a_format_is_read_as_in_python() {
        for (format, expected) in [
            ("$,.0f", "−$1,235"),
            (",.2f €", "−1,234.56 €"),
            ("USD .1f", "−USD 1234.6"),
            (".1%", "−123456.0%"),
            (",d", "−1,235"),
            (",", "−1,235"),
            ("$s", "−$1,235"),
        ] {
            assert_eq!(Format::parse(format).unwrap().write(-1234.56), expected);
        }
        for format in ["", "dollars", ".99f", ".2x", "{:,.0f}", ".2é"] {
            assert!(Format::parse(format).is_err(), "{format}");
        }
    }
}
