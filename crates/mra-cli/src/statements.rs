//! Cuts the user's input into statements, each with its text as typed.

use datafusion::common::config::SqlParserOptions;
use datafusion::common::{Location, Result, plan_datafusion_err};
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::tokenizer::Token;

/// A statement as it was typed.
pub struct Typed<'a> {
    /// The statement's text, with the comments that come before it.
    pub text: &'a str,
    /// The line of the input that `text` starts on, from 1.
    pub line: usize,
    /// The statement, parsed.
    pub statement: Statement,
}

pub fn dialect_named(name: impl AsRef<str>) -> Result<Box<dyn Dialect>> {
    dialect_from_str(&name).ok_or_else(|| plan_datafusion_err!("there is no dialect named {}", name.as_ref()))
}

/// Where a location is in `text`, in bytes. Lines and columns count from 1, and columns count characters.
pub fn offset(text: &str, Location { line, column }: Location) -> usize {
    let start: usize = text.split_inclusive('\n').take((line as usize).saturating_sub(1)).map(str::len).sum();
    start + text[start..].chars().take((column as usize).saturating_sub(1)).map(char::len_utf8).sum::<usize>()
}

/// Splits `input` into statements, so that a syntax error anywhere is found before anything runs.
pub fn split<'a>(input: &'a str, options: &SqlParserOptions) -> Result<Vec<Typed<'a>>> {
    let dialect = dialect_named(options.dialect)?;
    let builder = DFParserBuilder::new(input).with_dialect(dialect.as_ref());
    let mut parser = builder.with_recursion_limit(options.recursion_limit.get()).build()?;
    let lines: Vec<usize> = std::iter::once(0).chain(input.match_indices('\n').map(|(at, _)| at + 1)).collect();
    let (mut statements, mut start) = (Vec::new(), 0);
    loop {
        let is_empty = matches!(parser.parser.peek_token().token, Token::SemiColon | Token::EOF);
        let statement = if is_empty { None } else { Some(parser.parse_statement()?) };
        let next = parser.parser.next_token();
        let end = match next.token {
            Token::EOF => input.len(),
            Token::SemiColon => {
                let line = lines[next.span.start.line as usize - 1];
                line + offset(&input[line..], Location { line: 1, column: next.span.start.column })
            }
            _ => return Ok(parser.parser.expected("end of statement", next)?),
        };
        let text = input[start..end].trim_start();
        let line = lines.partition_point(|&line| line <= end - text.len());
        statements.extend(statement.map(|statement| Typed { text: text.trim_end(), line, statement }));
        if next.token == Token::EOF {
            return Ok(statements);
        }
        start = end + 1;
    }
}
