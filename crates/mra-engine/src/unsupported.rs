//! Sentences for errors in which DataFusion prints its own data structures, or gives no way forward.

/// The parser's name for a construct, SQL's name for it, and what to write in its place.
const CONSTRUCTS: [(&str, &str, &str); 5] = [
    ("Pivot", "PIVOT", "write a column for each value, as in sum(x) FILTER (WHERE year = 2025)"),
    ("Unpivot", "UNPIVOT in this place", "put it in a view, and name that"),
    ("AsOf", "ASOF JOIN", "join on the inequality, and keep the nearest row with QUALIFY row_number() OVER (…) = 1"),
    ("Collate", "COLLATE", "compare lower(…) to ignore letter case"),
    ("MatchRecognize", "MATCH_RECOGNIZE", "use lag and lead over a window"),
];

/// The message of a feature that is not implemented, if it holds a syntax tree.
pub(crate) fn without_tree(message: &str) -> Option<String> {
    if !["span: Span(", "Span(Location(", "quote_style:"].iter().any(|part| message.contains(part)) {
        return None;
    }
    // The tree's root is its first name that is followed by a bracket.
    let before = message[..message.find(['{', '('])?].trim_end();
    let root = before.rsplit(|c: char| !c.is_alphanumeric()).next()?;
    Some(match CONSTRUCTS.iter().find(|(sign, ..)| *sign == root) {
        Some((_, name, advice)) => format!("{name} is not supported; {advice}"),
        None => format!("the statement uses SQL that is not supported: what the parser calls {root}"),
    })
}

/// What to do about text that was to be a date, and is a month or a quarter.
pub(crate) fn advice_on_months(message: &str) -> Option<&'static str> {
    let text =
        ["Cannot cast string '", "parsing timestamp from '"].iter().find_map(|start| message.split_once(start))?;
    let is_month = mra_profile::text::date(text.1.split_once('\'')?.0).is_some();
    (is_month && (message.contains("Date") || message.contains("timestamp")))
        .then_some("parse_date(…) reads a month or a quarter as its first day")
}
