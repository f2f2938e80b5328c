//! Numbers as people write them.

use crate::Decimal;

/// A float keeps every integer of so many digits.
const FLOAT_DIGITS: u32 = 15;

const CURRENCIES: [&str; 21] = [
    "US$", "R$", "A$", "C$", "$", "€", "£", "¥", "￥", "₹", "₩", "₽", "₺", "₪", "CHF ", "USD ", "EUR ", "GBP ", "zł",
    " kr", "Kč",
];

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Number {
    pub value: f64,
    /// Set if it is written without a fraction, and fits.
    pub integer: Option<i64>,
    /// Whether it reads as an identifier that a number would change: `007`, or more digits than fit.
    pub is_code: bool,
    /// Its currency or `%`.
    pub unit: Option<&'static str>,
    /// Whether it is spelt as a program would spell it.
    pub is_plain: bool,
}

/// Whether a float may round it.
pub(crate) fn is_long(integer: i64) -> bool {
    integer.unsigned_abs() >= 10_u64.pow(FLOAT_DIGITS)
}

pub(crate) fn parse(text: &str, decimal: Decimal) -> Option<Number> {
    plain(text, decimal).or_else(|| Some(Number { is_plain: false, ..decorated(text, decimal)? }))
}

/// Kinds of spelling, as a set of bits: a short or a long integer, or a fraction of some length that ends in 0 or not.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Shapes(u32);

impl Shapes {
    /// The fractions of two digits or more that end in 0.
    const PADDED: u32 = 0xaaaa_aa80;

    /// The one of `text`, if it is spelt in the commonest way: no zeros in front, and a point at most.
    #[inline]
    pub fn of(text: &[u8]) -> Option<Self> {
        let digits = text.strip_prefix(b"-").unwrap_or(text);
        let whole = digits.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let bit = match &digits[whole..] {
            _ if whole == 0 || whole > 18 || (whole > 1 && digits[0] == b'0') => return None,
            [] => usize::from(whole > FLOAT_DIGITS as usize),
            [b'.', fraction @ ..] if fraction.iter().all(u8::is_ascii_digit) => {
                2 + 2 * fraction.len().min(14) + usize::from(fraction.last() == Some(&b'0'))
            }
            _ => return None,
        };
        Some(Self(1 << bit))
    }

    pub fn insert(&mut self, other: Self) {
        self.0 |= other.0;
    }

    #[inline]
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    #[inline]
    pub fn has_fraction(self) -> bool {
        self.0 > 3
    }

    /// As `3.10` is.
    pub fn is_padded(self) -> bool {
        self.0 & Self::PADDED != 0
    }

    /// Whether a fraction is padded beyond the length of another, as no one program would write numbers.
    pub fn is_uneven(self) -> bool {
        let shortest = (self.0 & !0xf).trailing_zeros() / 2;
        (self.0 & Self::PADDED).checked_ilog2().is_some_and(|longest| longest / 2 > shortest)
    }
}

fn plain(text: &str, decimal: Decimal) -> Option<Number> {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    if !matches!(digits, [b'0'..=b'9' | b'.', ..] | b"inf" | b"Inf" | b"Infinity") {
        return None;
    }
    let is_padded = matches!(digits, [b'0', b'0'..=b'9', ..]);
    if let Ok(integer) = text.parse::<i64>() {
        let value = integer as f64;
        return Some(Number { value, integer: Some(integer), is_code: is_padded, unit: None, is_plain: true });
    }
    if decimal == Decimal::Comma && digits.contains(&b'.') {
        return None;
    }
    let value: f64 = text.parse().ok()?;
    // A hash such as 12e4567 overflows.
    // No program writes a number as 2E3, but a product can be named so.
    let is_code = is_padded
        || digits.iter().all(|byte| byte.is_ascii_digit() || *byte == b'E')
        || (value.is_infinite() && digits[0] <= b'9');
    Some(Number { value, integer: None, is_code, unit: None, is_plain: true })
}

fn decorated(text: &str, decimal: Decimal) -> Option<Number> {
    let text = text.trim();
    if !text.bytes().any(|byte| byte.is_ascii_digit()) && !text.ends_with(['-', '−', '–']) && !text.starts_with('-')
    {
        return None;
    }
    let (mut rest, mut sign, mut unit) = (text, None, None);
    // The sign may stand on either side of the currency.
    for _ in 0..2 {
        if sign.is_none() {
            let bracketed = rest.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
            let negative = bracketed.or_else(|| rest.strip_prefix(['-', '−', '–'])).or_else(|| rest.strip_suffix('-'));
            let negative = negative.map(|rest| (rest, "-"));
            if let Some((unsigned, found)) = negative.or_else(|| Some((rest.strip_prefix('+')?, "+"))) {
                (rest, sign) = (unsigned.trim(), Some(found));
            }
        }
        if unit.is_none()
            && let Some((bare, found)) = without_unit(rest)
        {
            (rest, unit) = (bare.trim(), Some(found));
        }
    }
    // Accounting formats write zero as a currency and a dash.
    if rest.is_empty() && sign == Some("-") && unit.is_some_and(|unit| unit != "%") {
        return Some(Number { integer: Some(0), unit, ..Number::default() });
    }
    let (whole, fraction) = match rest.split_once([if decimal == Decimal::Point { '.' } else { ',' }]) {
        Some((whole, fraction)) => (whole, Some(fraction)),
        None => (rest, None),
    };
    let mut spelt = String::with_capacity(text.len() + 4);
    spelt.push_str(sign.filter(|sign| *sign == "-").unwrap_or(""));
    ungroup(whole, &mut spelt)?;
    if let Some(fraction) = fraction {
        spelt.push('.');
        spelt.push_str(fraction);
    }
    if unit == Some("%") {
        spelt.push_str("e-2");
    }
    let number = plain(&spelt, Decimal::Point)?;
    let is_phone = sign == Some("+") && number.integer.is_some() && whole.len() > 9;
    Some(Number { unit, is_code: number.is_code || is_phone, ..number })
}

fn without_unit(text: &str) -> Option<(&str, &'static str)> {
    let is_digit = |c: char| c.is_ascii_digit();
    if text.starts_with(is_digit) && text.ends_with(is_digit) {
        return None;
    }
    let ends = (text.bytes().next(), text.bytes().next_back());
    let may_be = |sign: &&&str| sign.bytes().next() == ends.0 || sign.bytes().rfind(|byte| *byte != b' ') == ends.1;
    let currency = |sign: &&'static str| {
        Some((text.strip_prefix(*sign).or_else(|| text.strip_suffix(sign.trim_end()))?, sign.trim()))
    };
    text.strip_suffix('%').map(|bare| (bare, "%")).or_else(|| CURRENCIES.iter().filter(may_be).find_map(currency))
}

/// Appends the digits of a whole part whose thousands, or lakhs, are separated in the right places.
fn ungroup(whole: &str, digits: &mut String) -> Option<()> {
    let is_separator = |c: &char| matches!(c, ',' | '.' | '\'' | '’' | ' ' | '\u{a0}' | '\u{202f}' | '\u{2009}');
    let Some(separator) = whole.chars().find(is_separator) else {
        digits.push_str(whole);
        return (!whole.starts_with('-')).then_some(());
    };
    let (start, mut groups) = (digits.len(), whole.split([separator]));
    let (first, last) = (groups.next()?, groups.next_back()?);
    let is_grouped = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && last.len() == 3
        && (groups.clone().all(|group| group.len() == 3) || (separator == ',' && groups.all(|group| group.len() == 2)));
    digits.extend(whole.chars().filter(|c| *c != separator));
    (is_grouped && digits[start..].bytes().all(|byte| byte.is_ascii_digit())).then_some(())
}
