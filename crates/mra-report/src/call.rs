//! The call that a query's result comes from, and the text of its arguments.

use sqlparser::dialect::GenericDialect;
use sqlparser::tokenizer::{Token, Tokenizer};

/// Each function that a page has words for, and its first parameters.
const FUNCTIONS: [(&str, &[&str]); 12] = [
    ("explain_change", &["table", "dimensions", "metric", "is_test"]),
    ("root_causes", &["table", "dimensions", "metric", "is_test"]),
    ("explain_metric", &["table", "dimensions", "metric"]),
    ("incidents", &["table", "dimensions", "time", "metric"]),
    ("ab_test", &["metric", "is_test"]),
    ("mix_rate", &["metric", "is_test"]),
    ("contribution", &["metric", "is_test"]),
    ("compare_arms", &["metric", "arm", "control"]),
    ("causal_impact", &["time", "metric", "intervention"]),
    ("anomalies", &["time", "metric"]),
    ("change_points", &["time", "metric"]),
    ("forecast", &["time", "metric"]),
];

#[derive(Default)]
pub struct Call {
    pub function: &'static str,
    arguments: Vec<(String, Vec<Token>)>,
}

impl Call {
    /// The only such call in `sql`. With several, nothing tells which columns are whose.
    pub fn of(sql: &str) -> Self {
        let tokens = solid_tokens(sql);
        let calls = (1..tokens.len()).filter(|&at| tokens[at] == Token::LParen).filter_map(|at| {
            let name = tokens[at - 1].to_string().to_lowercase();
            Some((FUNCTIONS.iter().find(|(known, _)| *known == name)?, at + 1))
        });
        let [(&(function, parameters), start)] = Vec::from_iter(calls)[..] else { return Self::default() };
        let mut depth = 0;
        let inside = tokens[start..].iter().take_while(|token| {
            depth += nesting(token);
            depth >= 0
        });
        let inside = Vec::from_iter(inside.cloned());
        let argument = |(position, tokens): (usize, &[Token])| match tokens {
            [Token::Word(name), Token::RArrow, value @ ..] => Some((name.value.to_lowercase(), value.to_vec())),
            _ => Some((parameters.get(position)?.to_string(), tokens.to_vec())),
        };
        Self {
            function,
            arguments: split(&inside, &Token::Comma).into_iter().enumerate().filter_map(argument).collect(),
        }
    }

    pub fn argument(&self, name: &str) -> Option<&[Token]> {
        self.arguments.iter().find(|(known, _)| known == name).map(|(_, tokens)| &tokens[..])
    }

    /// The value of an argument that is a number, a text or a date.
    pub fn literal(&self, name: &str) -> Option<&str> {
        literal(self.argument(name)?)
    }
}

pub fn solid_tokens(sql: &str) -> Vec<Token> {
    let mut tokens = Tokenizer::new(&GenericDialect, sql).tokenize().unwrap_or_default();
    tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
    tokens
}

pub fn literal(tokens: &[Token]) -> Option<&str> {
    match tokens {
        [Token::Number(text, _) | Token::SingleQuotedString(text)]
        | [Token::Word(_), Token::SingleQuotedString(text)]
        | [Token::SingleQuotedString(text), Token::DoubleColon, Token::Word(_)] => Some(text),
        _ => None,
    }
}

fn nesting(token: &Token) -> i32 {
    match token {
        Token::LParen | Token::LBracket | Token::LBrace => 1,
        Token::RParen | Token::RBracket | Token::RBrace => -1,
        _ => 0,
    }
}

/// Cuts at each `separator` that is in no brackets.
pub fn split<'a>(tokens: &'a [Token], separator: &Token) -> Vec<&'a [Token]> {
    let mut depth = 0;
    let is_cut = |token: &Token| {
        depth += nesting(token);
        depth == 0 && token == separator
    };
    tokens.split(is_cut).collect()
}

/// The tokens as SQL on one line, with names out of their quotes.
pub fn spelt(tokens: &[Token]) -> String {
    let mut text = String::new();
    for (at, token) in tokens.iter().enumerate() {
        let is_joined = at == 0
            || matches!(token, Token::RParen | Token::Comma | Token::Period)
            || matches!((&tokens[at - 1], token), (Token::LParen | Token::Period, _) | (Token::Word(_), Token::LParen));
        text += if is_joined { "" } else { " " };
        text += &if let Token::Word(word) = token { word.value.clone() } else { token.to_string() };
    }
    text
}
