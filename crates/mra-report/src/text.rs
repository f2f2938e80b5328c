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

/// Rounds the fraction of a number, to leave `digits` significant digits.
pub fn number(value: f64, digits: usize) -> String {
    if value == 0.0 {
        return "0".to_owned();
    }
    if !(1e-4..1e15).contains(&value.abs()) {
        return format!("{value:.*e}", digits.saturating_sub(1));
    }
    let decimals = (digits as f64 - 1.0 - value.abs().log10().floor()).max(0.0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

/// A short number that shows its sign.
pub fn signed(value: f64) -> String {
    format!("{}{}", if value > 0.0 { "+" } else { "" }, number(value, 3))
}

/// "1 row", "2 rows".
pub fn count(n: usize, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// A notice of something that the page leaves out.
pub fn note(text: &str) -> String {
    format!("<p class=\"note\">{}</p>", escape(text))
}

/// Splits a query into its leading `--` comments and the rest.
pub fn split_title(sql: &str) -> (String, &str) {
    let (mut lines, mut rest) = (Vec::new(), sql.trim());
    while let Some((line, after)) = rest.strip_prefix("--").and_then(|comment| comment.split_once('\n')) {
        lines.push(line.trim_start_matches('-').trim());
        rest = after.trim_start();
    }
    (lines.join(" ").trim().to_owned(), rest)
}
