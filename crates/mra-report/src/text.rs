//! Turns values into text that is safe to put in the page.

/// Escapes text for an element's content or a quoted attribute.
pub fn escape(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\'' => out.push_str("&#39;"),
            '\n' | '\r' | '\t' => out.push(c),
            // A direction override would reverse the digits that follow it.
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => out.push('\u{fffd}'),
            _ if c.is_control() => out.push('\u{fffd}'),
            _ => out.push(c),
        }
    }
    out
}

/// Escapes text, cutting out its middle if it has over `limit` characters: regions often differ only at their ends.
pub fn clip(text: &str, limit: usize) -> String {
    let length = text.chars().count();
    if length <= limit {
        return escape(text);
    }
    let head: String = text.chars().take(limit / 2).collect();
    let tail: String = text.chars().skip(length - limit / 2).collect();
    escape(&format!("{head}…{tail}"))
}

/// A chart's label, escaped.
pub fn label(text: &str) -> String {
    clip(text, 120)
}

/// "1 row", "2,000 rows".
pub fn count(n: usize, noun: &str) -> String {
    format!("{} {noun}{}", crate::numbers::grouped(&n.to_string()), if n == 1 { "" } else { "s" })
}

/// "a, b and c", or "a, b and 3 more" if there are over `most`.
pub fn listed(items: impl Iterator<Item = String>, most: usize) -> String {
    let mut items = Vec::from_iter(items);
    if items.len() > most {
        let more = items.split_off(most).len();
        items.push(format!("{more} more"));
    }
    match items.split_last() {
        Some((last, earlier @ [_, ..])) => format!("{} and {last}", earlier.join(", ")),
        _ => items.concat(),
    }
}

/// For the start of a sentence.
pub fn capitalized(text: &str) -> String {
    let mut letters = text.chars();
    letters.next().map_or_else(String::new, |first| first.to_uppercase().chain(letters).collect())
}

/// A line on how to read a picture.
pub fn caption(text: &str) -> String {
    format!("<p class=\"caption\">{}</p>", escape(text))
}

/// A notice of something that the page leaves out.
pub fn note(text: &str) -> String {
    format!("<p class=\"note\">{}</p>", escape(text))
}
