//! Shows an error with its place in the query.

use datafusion::common::{DataFusionError, Location, Span};
use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};

use unicode_width::UnicodeWidthStr;

use crate::statements::offset;

/// The most characters shown on each side of the place.
const CONTEXT: usize = 70;
const AT: &str = " at Line: ";

/// The message for `error` in `sql`, which starts on `first_line` of the input.
pub(crate) fn explain(error: &DataFusionError, sql: &str, first_line: usize, dialect: &dyn Dialect) -> String {
    let (message, span) = match error.find_root() {
        DataFusionError::SQL(syntax, _) => syntax_error(syntax, sql, dialect),
        _ => (error.strip_backtrace(), error.diagnostic().and_then(|diagnostic| diagnostic.span)),
    };
    match span.and_then(|span| excerpt(sql, first_line, span)) {
        Some(excerpt) => format!("{message}\n{excerpt}"),
        None => message,
    }
}

/// The parser gives up on a named argument as a whole and blames its `=>`, so the value is parsed again.
fn syntax_error(error: &ParserError, sql: &str, dialect: &dyn Dialect) -> (String, Option<Span>) {
    let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error else {
        return (format!("Syntax error: {error}"), None);
    };
    let location = |place: &str| {
        let (line, column) = place.split_once(", Column: ")?;
        Some(Location { line: line.parse().ok()?, column: column.parse().ok()? })
    };
    let (what, start) = match message.rsplit_once(AT).and_then(|(what, place)| Some((what, location(place)?))) {
        Some((what, start)) => (what, Some(start)),
        None => (message.as_str(), message.ends_with("EOF").then(|| end_of(sql))),
    };
    if let Some(value) = start.filter(|_| what.ends_with("found: =>")).map(|arrow| offset(sql, arrow) + 2)
        && let Some((before, rest)) = sql.split_at_checked(value)
    {
        // Blanks keep every location as it is.
        let padded: String = before.chars().map(|c| if c == '\n' { c } else { ' ' }).chain(rest.chars()).collect();
        if let Err(inner) = Parser::new(dialect).try_with_sql(&padded).and_then(|mut parser| parser.parse_expr()) {
            return syntax_error(&inner, sql, dialect);
        }
    }
    let found = what.rsplit_once("found: ").map(|(_, token)| token).filter(|token| *token != "EOF");
    let length = found.map_or(1, |token| token.chars().count()) as u64;
    (
        format!("Syntax error: {what}"),
        start.map(|start| Span::new(start, Location { column: start.column + length, ..start })),
    )
}

fn end_of(sql: &str) -> Location {
    let lines = sql.trim_end().lines();
    Location {
        line: lines.clone().count() as u64,
        column: lines.last().map_or(0, |last| last.chars().count()) as u64 + 1,
    }
}

/// The first line of `span`, with carets below it.
fn excerpt(sql: &str, first_line: usize, Span { start, end }: Span) -> Option<String> {
    let line = sql.lines().nth((start.line as usize).checked_sub(1)?)?;
    let line: Vec<char> = line.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
    let from = (start.column as usize).saturating_sub(1).min(line.len());
    let to = if end.line == start.line { (end.column as usize).saturating_sub(1) } else { line.len() };
    let to = to.clamp(from, line.len().min(from + CONTEXT));
    let dots = |is_cut: bool| if is_cut { "…" } else { "" };
    let before = format!("{}{}", dots(from > CONTEXT), String::from_iter(&line[from.saturating_sub(CONTEXT)..from]));
    let (marked, after) = (String::from_iter(&line[from..to]), String::from_iter(line[to..].iter().take(CONTEXT)));
    let number = (first_line + start.line as usize - 1).to_string();
    Some(format!(
        "{number} | {before}{marked}{after}{}\n{} | {}{}",
        dots(line.len() > to + CONTEXT),
        " ".repeat(number.len()),
        " ".repeat(before.width()),
        "^".repeat(marked.width().max(1))
    ))
}
