//! What a result is about, in a reader's words: its metric, its two sides, and how its numbers are written.

use sqlparser::tokenizer::Token;

use crate::call::{Call, literal, solid_tokens, spelt, split};
use crate::frame::{Column, Frame};
use crate::numbers::Format;
use crate::style::Style;

/// The columns that are in the metric's own units.
const LEVELS: [&str; 8] =
    ["control_value", "test_value", "value", "observed", "expected", "forecast", "before_mean", "after_mean"];
const DIFFERENCES: [&str; 6] = ["effect", "difference", "impact", "lower", "upper", "cumulative_effect"];
/// A metric with one of these in its name is no rate, however small it is.
const AMOUNTS: &str = "price cost revenue dollar euro usd amount sale spen charge fare fee income profit tip value \
    cpc time delay duration latency second minute hour weight score";

pub struct Subject {
    pub call: Call,
    /// Such as "total dollars". `None` if the query does not tell.
    metric: Option<String>,
    /// The control side and the test side.
    pub sides: [String; 2],
    pub format: Format,
    style: Style,
    is_format_given: bool,
}

impl Subject {
    pub fn new(sql: &str, frame: &Frame, style: Style) -> Self {
        let call = Call::of(sql);
        let noted = || frame.columns.iter().find_map(|column| Some(solid_tokens(column.metric.as_ref()?)));
        let metric = call.argument("metric").map(<[Token]>::to_vec).or_else(noted).unwrap_or_default();
        let words = metric.iter().filter(|token| matches!(token, Token::Word(_)));
        let names = [spelt(&metric), "metric".into()].into_iter();
        let names = names.chain(LEVELS.iter().chain(&DIFFERENCES).map(|name| name.to_string()));
        let mut names = names.chain(words.filter(|_| !metric.contains(&Token::Div)).map(|word| word.to_string()));
        let given = names.find_map(|name| style.format_of(&name)).cloned();
        let sides = style.sides.clone().or_else(|| sides(call.argument("is_test")?, &solid_tokens(sql)));
        Self {
            is_format_given: given.is_some(),
            format: given
                .unwrap_or_else(|| if is_rate(&metric, frame) { Format::percent() } else { Format::default() }),
            metric: (!metric.is_empty()).then(|| in_words(&metric)),
            sides: sides.unwrap_or_else(|| ["control".into(), "test".into()]),
            call,
            style,
        }
    }

    pub fn metric(&self) -> &str {
        self.metric_or("the metric")
    }

    pub fn metric_or<'a>(&'a self, other: &'a str) -> &'a str {
        self.metric.as_deref().unwrap_or(other)
    }

    /// The format that the author has given for a column, by its name or its metric's.
    pub fn given_format(&self, column: &Column) -> Option<&Format> {
        let is_of_metric = LEVELS.iter().chain(&DIFFERENCES).any(|name| *name == column.name);
        self.style.format_of(&column.name).or((self.is_format_given && is_of_metric).then_some(&self.format))
    }

    /// The chance of a false finding that the call has asked for.
    pub fn alpha(&self) -> f64 {
        1.0 - self.call.literal("level").and_then(|level| level.parse().ok()).unwrap_or(0.95)
    }
}

/// An average or a ratio whose values are all from 0 to 1.
fn is_rate(metric: &[Token], frame: &Frame) -> bool {
    let text = spelt(metric).to_lowercase();
    let columns = LEVELS.iter().filter_map(|name| frame.numeric(name));
    let mut values = Vec::from_iter(columns.flat_map(|column| (0..frame.rows).filter_map(|row| column.number(row))));
    // The summary of an impact has no level, but implies the expected one.
    if let Some((effect, relative)) = frame.numeric("effect").zip(frame.numeric("relative_effect")) {
        values.extend((0..frame.rows).filter_map(|row| Some(effect.number(row)? / relative.number(row)?)));
    }
    let is_amount = |word: &str| AMOUNTS.split(' ').any(|amount| word.starts_with(amount));
    (text.starts_with("avg(") || text.contains('/') || text.ends_with("rate"))
        && (text.contains(['<', '>', '=']) || !text.split(|c: char| !c.is_alphabetic()).any(is_amount))
        && !values.is_empty()
        && values.iter().all(|value| (0.0..=1.0).contains(value))
}

/// The name and the argument, if `tokens` are one call.
fn aggregate(tokens: &[Token]) -> Option<(String, &[Token])> {
    let [Token::Word(name), Token::LParen, inner @ .., Token::RParen] = tokens else { return None };
    let depths = inner.iter().scan(0, |depth, token| {
        *depth += i32::from(*token == Token::LParen) - i32::from(*token == Token::RParen);
        Some(*depth)
    });
    depths.min().is_none_or(|least| least >= 0).then(|| (name.value.to_lowercase(), inner))
}

fn plain(tokens: &[Token]) -> String {
    if let [Token::Word(name)] = tokens { name.value.replace('_', " ") } else { spelt(tokens) }
}

/// "total dollars" for `sum(dollars)`, and "clicks per row" for `sum(clicks) / count(*)`.
fn in_words(metric: &[Token]) -> String {
    let counted = |inner: &[Token], rows: &str| match inner {
        [Token::Mul | Token::Number(..)] => rows.to_owned(),
        [Token::Word(first), rest @ ..] if first.value.eq_ignore_ascii_case("distinct") => plain(rest),
        _ => plain(inner),
    };
    let term = |tokens: &[Token], rows: &str| match aggregate(tokens) {
        Some((name, inner)) if name == "sum" || name == "count" => Some(counted(inner, rows)),
        _ => matches!(tokens, [Token::Word(_)]).then(|| plain(tokens)),
    };
    if let [above, below] = split(metric, &Token::Div)[..]
        && let Some((above, below)) = term(above, "rows").zip(term(below, "row"))
    {
        return format!("{above} per {below}");
    }
    let Some((name, inner)) = aggregate(metric) else { return plain(metric) };
    let inner = match inner {
        [Token::LParen, condition @ .., Token::RParen, Token::DoubleColon, Token::Word(_)]
            if !condition.contains(&Token::LParen) =>
        {
            condition
        }
        [flag @ .., Token::DoubleColon, Token::Word(_)] if flag.len() == 1 => flag,
        other => other,
    };
    match name.as_str() {
        "sum" => format!("total {}", plain(inner)),
        "avg" if inner.iter().any(|token| comparison(token).is_some()) => format!("share with {}", plain(inner)),
        "avg" => format!("average {}", plain(inner)),
        "median" => format!("median {}", plain(inner)),
        "count" => format!("number of {}", counted(inner, "rows")),
        _ => spelt(metric),
    }
}

/// The signs of a comparison's failing and of its holding.
fn comparison(token: &Token) -> Option<[&'static str; 2]> {
    Some(match token {
        Token::Eq => ["≠", "="],
        Token::Neq => ["=", "≠"],
        Token::Gt => ["≤", ">"],
        Token::GtEq => ["<", "≥"],
        Token::Lt => ["≥", "<"],
        Token::LtEq => [">", "≤"],
        _ => return None,
    })
}

/// The rows where a simple condition fails, and those where it holds.
fn sides(is_test: &[Token], query: &[Token]) -> Option<[String; 2]> {
    if let [Token::Word(flag)] = is_test
        && !flag.value.eq_ignore_ascii_case("is_test")
    {
        return Some([format!("not {}", plain(is_test)), plain(is_test)]);
    }
    let at = is_test.iter().position(|token| comparison(token).is_some())?;
    let (name, value) = (plain(&is_test[..at]), literal(&is_test[at + 1..])?);
    let is_time =
        name.to_lowercase().starts_with("year") || value.split('-').count() > 1 && value.starts_with(['1', '2']);
    if let Some(other) = other_value(&name, value, query).filter(|_| is_test[at] == Token::Eq) {
        return Some([other.as_str(), value].map(|own| format!("{name} = {own}")));
    }
    Some(match &is_test[at] {
        Token::GtEq if is_time => [format!("before {value}"), format!("from {value}")],
        Token::Gt if is_time => [format!("up to {value}"), format!("after {value}")],
        sign => comparison(sign)?.map(|sign| format!("{name} {sign} {value}")),
    })
}

/// The other of two values, if the query has `name IN (a, b)`, or makes `name` of two columns with `ON a, b INTO NAME name`.
fn other_value(name: &str, value: &str, query: &[Token]) -> Option<String> {
    let text = |token: &Token| {
        literal(std::slice::from_ref(token)).map_or_else(|| spelt(std::slice::from_ref(token)), Into::into)
    };
    let is = |token: &Token, word: &str| plain(std::slice::from_ref(token)).eq_ignore_ascii_case(word);
    query.windows(7).find_map(|tokens| {
        let pair = match tokens {
            [column, among, Token::LParen, a, Token::Comma, b, Token::RParen]
                if is(column, name) && is(among, "in") =>
            {
                [a, b]
            }
            [on, a, Token::Comma, b, into, _, column] if is(on, "on") && is(into, "into") && is(column, name) => [a, b],
            _ => return None,
        };
        let [a, b] = pair.map(text);
        if a == value { Some(b) } else { (b == value).then_some(a) }
    })
}
