//! The names that an expression can use.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::Span;
use datafusion::common::{DFSchema, DFSchemaRef, DataFusionError, Result};
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::{self, Ident, Query, VisitMut, VisitorMut};

use super::term::word;
use crate::expr::replace;
use crate::names::{Word, column};
use crate::types::{Attribute, fields_of};

#[derive(Clone)]
pub(crate) struct Scope {
    /// What errors call them: "column", "measure" and so on.
    pub kind: &'static str,
    pub schema: DFSchemaRef,
}

impl Scope {
    pub fn of(kind: &'static str, attributes: &[Attribute]) -> Result<Self> {
        Ok(Self {
            kind,
            schema: Arc::new(DFSchema::from_unqualified_fields(fields_of(attributes), Default::default())?),
        })
    }

    /// Points the columns of an expression from the Rust API at this scope's.
    pub fn resolve(&self, expr: Expr) -> Result<Expr> {
        replace(expr, |part| {
            let Some(reference) = part.try_as_col() else { return Ok(None) };
            let dotted = Word::exact(reference.flat_name());
            match (self.schema.qualified_field_from_column(reference), dotted.find(self.names())) {
                (Ok(found), _) => Ok(Some(Expr::Column(found.into()))),
                (_, Some(name)) => Ok(Some(column(name))),
                _ => Err(dotted.unknown(self.kind, self.names())),
            }
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.schema.fields().iter().map(|field| field.name().as_str())
    }
}

/// Spells each name outside subqueries and lambdas exactly as the scope has it, and lists the CTEs that subqueries define.
pub(super) fn respell(expr: &mut ast::Expr, scope: &Scope, folds_case: bool) -> Result<Vec<Word>> {
    let mut visitor = Respell { scope, folds_case, depth: 0, ctes: Vec::new() };
    match expr.visit(&mut visitor) {
        ControlFlow::Break(error) => Err(*error),
        ControlFlow::Continue(()) => Ok(visitor.ctes),
    }
}

struct Respell<'a> {
    ctes: Vec<Word>,
    scope: &'a Scope,
    folds_case: bool,
    depth: usize,
}

impl Respell<'_> {
    fn respell(&self, expr: &mut ast::Expr) -> Result<()> {
        let (names, word) = (|| self.scope.names(), |ident: &Ident| word(ident, self.folds_case));
        let exact = |name: &str, like: &Ident| Ident::with_quote_and_span('"', like.span, name);
        match expr {
            ast::Expr::Identifier(ident) if !ident.value.starts_with('@') => {
                *ident = exact(word(ident).resolve(self.scope.kind, names())?, ident);
            }
            ast::Expr::CompoundIdentifier(parts) if parts.len() >= 2 => {
                let (first, second) = (word(&parts[0]), word(&parts[1]));
                // A column of a named feature table is in scope as `table.column`.
                let dotted = Word {
                    text: format!("{first}.{second}"),
                    is_exact: first.is_exact && second.is_exact,
                    is_lenient: first.is_lenient,
                    span: Span::union_iter(first.span.into_iter().chain(second.span)),
                };
                let is_table =
                    self.scope.schema.iter().any(|(table, _)| table.is_some_and(|table| table.table() == first.text));
                if let Some(name) = dotted.find_leniently(names()) {
                    *expr = ast::Expr::Identifier(exact(name, &parts[1]));
                } else if let Some(name) = second.find_leniently(names()).filter(|_| is_table) {
                    parts[1] = exact(name, &parts[1]);
                } else if let Some(name) = first.find_leniently(names()).filter(|_| !is_table) {
                    parts[0] = exact(name, &parts[0]);
                } else if parts.len() == 2 {
                    return Err(dotted.unknown(self.scope.kind, names()));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

impl VisitorMut for Respell<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        self.ctes.extend(
            query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| word(&cte.alias.name, self.folds_case)),
        );
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _query: &mut Query) -> ControlFlow<Self::Break> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Self::Break> {
        self.depth += usize::from(matches!(expr, ast::Expr::Lambda(_)));
        match if self.depth == 0 { self.respell(expr) } else { Ok(()) } {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(Box::new(error)),
        }
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Self::Break> {
        self.depth -= usize::from(matches!(expr, ast::Expr::Lambda(_)));
        ControlFlow::Continue(())
    }
}
