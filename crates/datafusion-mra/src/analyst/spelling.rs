//! Respells the names that a failed plan has found in the wrong letter case.

use datafusion::common::{Result, Span, not_impl_err, plan_datafusion_err};
use datafusion::config::SqlParserOptions;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::error::OtherCase;

/// A statement's tokens. They keep their places, so that a later error points into the text as it was typed.
pub(super) struct Spelling {
    options: SqlParserOptions,
    tokens: Vec<TokenWithSpan>,
    /// Each token is respelt once at most.
    is_respelt: Vec<bool>,
}

/// It is made anew each time, since a future that held one could not be sent to another thread.
fn dialect(options: &SqlParserOptions) -> Result<Box<dyn Dialect>> {
    dialect_from_str(options.dialect)
        .ok_or_else(|| plan_datafusion_err!("there is no dialect named {}", options.dialect))
}

impl Spelling {
    pub fn new(sql: &str, options: &SqlParserOptions) -> Result<Self> {
        let tokens =
            Tokenizer::new(dialect(options)?.as_ref(), sql).tokenize_with_location().map_err(ParserError::from)?;
        Ok(Self { options: options.clone(), is_respelt: vec![false; tokens.len()], tokens })
    }

    pub fn statement(&self) -> Result<Statement> {
        let dialect = dialect(&self.options)?;
        let builder = DFParserBuilder::new(self.tokens.clone()).with_dialect(dialect.as_ref());
        let mut statements =
            builder.with_recursion_limit(self.options.recursion_limit.get()).build()?.parse_statements()?;
        match (statements.pop_front(), statements.is_empty()) {
            (Some(statement), true) => Ok(statement),
            _ => not_impl_err!("expected one SQL statement"),
        }
    }

    /// Respells the names inside aggregates as they were elsewhere, and says whether there were any. After `sum(sales) AS sales`,
    /// DataFusion takes the alias for the column in `HAVING sum(sales) > 0`, and does not report a missing name.
    pub fn respell_aggregated(&mut self, is_aggregate: impl Fn(&str) -> bool) -> bool {
        let word =
            |token: &TokenWithSpan| if let Token::Word(word) = &token.token { Some(word.value.clone()) } else { None };
        let known = Vec::from_iter(
            self.tokens.iter().zip(&self.is_respelt).filter(|(_, is)| **is).filter_map(|(token, _)| word(token)),
        );
        let (mut calls, mut last, mut found) = (Vec::new(), None::<String>, Vec::new());
        for token in self.tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))) {
            match token.token {
                Token::LParen => calls.push(last.is_some_and(|name| is_aggregate(&name))),
                Token::RParen => drop(calls.pop()),
                _ => {}
            }
            last = word(token).map(|word| word.to_lowercase());
            let twin = known.iter().find(|name| Some(name.to_lowercase()) == last).filter(|_| calls.contains(&true));
            found.extend(
                twin.map(|name| OtherCase { name: name.clone(), span: Span::try_from_sqlparser_span(token.span) }),
            );
        }
        found.iter().filter(|name| self.respell(name)).count() > 0
    }

    /// Says whether there was such a name. Where DataFusion gives no place, it is the first that defines no alias.
    pub fn respell(&mut self, OtherCase { name, span }: &OtherCase) -> bool {
        let is_blank = |token: &&TokenWithSpan| matches!(token.token, Token::Whitespace(_));
        let may_be = |&at: &usize| {
            let (before, after) = (
                self.tokens[..at].iter().rfind(|token| !is_blank(token)),
                self.tokens[at + 1..].iter().find(|token| !is_blank(token)),
            );
            matches!(&self.tokens[at].token, Token::Word(word) if word.value.to_lowercase() == name.to_lowercase())
                && !self.is_respelt[at]
                && !after.is_some_and(|after| matches!(after.token, Token::LParen | Token::RArrow))
                && !before
                    .is_some_and(|before| matches!(&before.token, Token::Word(word) if word.keyword == Keyword::AS))
        };
        let is_inside = |&at: &usize| {
            Span::try_from_sqlparser_span(self.tokens[at].span)
                .zip(*span)
                .is_some_and(|(own, span)| span.start <= own.start && own.end <= span.end)
        };
        let mut candidates = (0..self.tokens.len()).filter(may_be);
        let Some(at) = (if span.is_some() { candidates.rfind(is_inside) } else { candidates.next() }) else {
            return false;
        };
        for at in [at].into_iter().chain(self.replaced(name)) {
            (self.tokens[at].token, self.is_respelt[at]) = (Token::make_word(name, Some('"')), true);
        }
        true
    }

    /// Where `* REPLACE (… AS name)` has this name. DataFusion ignores one that no column has.
    fn replaced(&self, name: &str) -> Vec<usize> {
        let (mut lists, mut last, mut found) = (Vec::new(), Keyword::NoKeyword, Vec::new());
        for (at, token) in
            self.tokens.iter().enumerate().filter(|(_, token)| !matches!(token.token, Token::Whitespace(_)))
        {
            match &token.token {
                Token::LParen => lists.push(last == Keyword::REPLACE),
                Token::RParen => drop(lists.pop()),
                Token::Word(word)
                    if last == Keyword::AS
                        && lists.last() == Some(&true)
                        && word.value.to_lowercase() == name.to_lowercase() =>
                {
                    found.push(at)
                }
                _ => {}
            }
            last = if let Token::Word(word) = &token.token { word.keyword } else { Keyword::NoKeyword };
        }
        found
    }
}
