//! Parsing, with a session's dialect and limit.

use std::ops::ControlFlow;

use datafusion::common::{Result, not_impl_err, plan_datafusion_err};
use datafusion::config::SqlParserOptions;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, DFParser, DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::Tokenizer;
use itertools::Itertools;

/// Runs `parse` with a parser of `sql`.
#[doc(hidden)]
pub fn with_parser<T>(sql: &str, options: &SqlParserOptions, parse: impl FnOnce(DFParser) -> Result<T>) -> Result<T> {
    let dialect = dialect_from_str(options.dialect)
        .ok_or_else(|| plan_datafusion_err!("there is no dialect named {}", options.dialect))?;
    let mut tokens = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location().map_err(ParserError::from)?;
    super::tokens::rewrite(&mut tokens);
    let builder = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref());
    parse(builder.with_recursion_limit(options.recursion_limit.get()).build()?)
}

pub(super) fn one_statement(sql: &str, options: &SqlParserOptions) -> Result<Statement> {
    let statements = with_parser(sql, options, |mut parser| parser.parse_statements())?;
    statements.into_iter().exactly_one().or_else(|_| not_impl_err!("expected one SQL statement"))
}

/// The part of a statement that can have queries, if there is one.
pub(super) enum Queries<'a> {
    Statement(&'a mut ast::Statement),
    Query(&'a mut ast::Query),
    None,
}

impl<'a> Queries<'a> {
    pub fn of(statement: &'a mut Statement) -> Self {
        match statement {
            Statement::Statement(inner) => Self::Statement(inner),
            Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => Self::Query(query),
            Statement::Explain(explain) => Self::of(&mut explain.statement),
            _ => Self::None,
        }
    }
}

impl VisitMut for Queries<'_> {
    fn visit<V: VisitorMut>(&mut self, visitor: &mut V) -> ControlFlow<V::Break> {
        match self {
            Self::Statement(statement) => statement.visit(visitor),
            Self::Query(query) => query.visit(visitor),
            Self::None => ControlFlow::Continue(()),
        }
    }
}
