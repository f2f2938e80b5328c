//! Cuts the user's input into statements, each with its text as typed.

use datafusion::common::config::SqlParserOptions;
use datafusion::common::{Location, Result};
use datafusion::sql::parser::{DFParser, Statement};
use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::tokenizer::Token;
use datafusion_mra::analyst;

/// A statement as it was typed.
pub struct Typed<'a> {
    /// The statement's text, with the comments that come before it.
    pub text: &'a str,
    /// The line of the input that `text` starts on, from 1.
    pub line: usize,
    /// The statement, parsed.
    pub statement: Statement,
}

impl Typed<'_> {
    /// Whether it asks for rows, and neither changes nor describes anything.
    pub fn is_query(&self) -> bool {
        matches!(&self.statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::Query(_) | ast::Statement::Execute { .. }))
    }
}

/// Where a location is in `text`, in bytes. Lines and columns count from 1, and columns count characters.
pub(crate) fn offset(text: &str, Location { line, column }: Location) -> usize {
    let start: usize = text.split_inclusive('\n').take((line as usize).saturating_sub(1)).map(str::len).sum();
    start + text[start..].chars().take((column as usize).saturating_sub(1)).map(char::len_utf8).sum::<usize>()
}

pub(crate) fn split<'a>(input: &'a str, options: &SqlParserOptions) -> Result<Vec<Typed<'a>>> {
    analyst::with_parser(input, options, |parser| statements(input, parser))
}

fn statements<'a>(input: &'a str, mut parser: DFParser) -> Result<Vec<Typed<'a>>> {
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
