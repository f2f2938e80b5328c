//! The ways to write that a value is missing.

use crate::Options;

/// How statistics packages, databases and spreadsheets write a missing value.
const USUAL: [&str; 18] = [
    "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "(null)", "none", "nil", "\\N", "-", "--", "–",
    "—", ".",
];
/// How statistical offices mark a value that is unknown or withheld.
const MARKS: [&str; 18] = [
    ":", "..", "...", "…", "x", "*", "**", "***", "/", "(X)", "(D)", "(S)", "(NA)", "(Z)", "n.d.", "k.A.", "n.v.",
    "---",
];

/// Why a cell among numbers or dates is NULL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Missing {
    Usual,
    /// A spreadsheet's error or a statistical mark, of which the user is told.
    Notable,
}

/// `#DIV/0!` in any language, or the `####` of a column that was too narrow.
fn is_error(text: &str) -> bool {
    let Some(name) = text.strip_prefix('#') else { return false };
    let is_shouted = name.len() <= 16 && name.ends_with(['!', '?']) && !name.chars().any(char::is_lowercase);
    is_shouted
        || ["NV", "N/D", "N/B", "Н/Д"].contains(&name)
        || (name.len() > 1 && name.bytes().all(|byte| byte == b'#'))
}

/// Also Eurostat's `: c`, and the British `[x]`.
fn is_mark(text: &str) -> bool {
    MARKS.contains(&text) || matches!(text.as_bytes(), [b':', b' ', b'a'..=b'z'] | [b'[', b'a'..=b'z', b']'])
}

impl Options {
    /// Whether this is NULL even in a column of text.
    #[inline]
    pub(crate) fn is_null(&self, text: &str) -> bool {
        text.is_empty() || self.nulls.as_ref().is_some_and(|nulls| nulls.iter().any(|null| null == text))
    }

    /// Set if this is NULL among numbers or dates. Among text, `NA` may be Namibia.
    pub(crate) fn missing(&self, text: &str) -> Option<Missing> {
        if text.ends_with(|last: char| last.is_ascii_digit()) || self.nulls.is_some() {
            return None;
        }
        let text = text.trim();
        if text.is_empty() || USUAL.iter().any(|word| word.eq_ignore_ascii_case(text)) {
            return Some(Missing::Usual);
        }
        (is_error(text) || is_mark(text)).then_some(Missing::Notable)
    }

    pub(crate) fn is_missing(&self, text: &str) -> bool {
        self.is_null(text) || self.missing(text).is_some()
    }
}
