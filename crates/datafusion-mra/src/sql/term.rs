//! An argument whose meaning is not yet known.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::{Result, Span, plan_err};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, FunctionArg, FunctionArgExpr, FunctionArguments, Ident};
use itertools::Itertools;

use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::enclosing::{self, NamedPlans};
use super::syntax::unnested;
use crate::expr::spelling;
use crate::names::Word;

/// Arguments, each with its name if it has one.
pub(crate) type TermArguments = Vec<(Option<Word>, Term)>;

#[derive(Clone, Debug)]
pub(crate) enum Term {
    Sql {
        expr: Box<ast::Expr>,
        /// Whether the session puts unquoted names in lower case.
        folds_case: bool,
    },
    Star,
    // The Rust API makes the rest.
    Expr(Box<Expr>),
    Deferred(Deferred),
    Plan(Arc<LogicalPlan>),
    List(Vec<Term>),
    Map(Vec<(Word, Term)>),
    Call(Word, TermArguments),
    Product(Box<[Term; 2]>),
}

impl From<Expr> for Term {
    fn from(expr: Expr) -> Self {
        Self::Expr(Box::new(expr))
    }
}

type Build = dyn Fn(&SessionState, &NamedPlans) -> Result<Expr> + Send + Sync;

/// An expression that is built from the tables that its subqueries can read.
#[derive(Clone)]
pub(crate) struct Deferred(pub Arc<Build>);

impl fmt::Debug for Deferred {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a closure")
    }
}

/// The outermost layer of a [`Term`].
pub(crate) enum Form {
    Name(Word),
    Text(String),
    Star,
    List(Vec<Term>),
    Map(Vec<(Word, Term)>),
    Call(Word, TermArguments),
    Product(Term, Term),
    Other,
}

pub(crate) fn word(ident: &Ident, folds_case: bool) -> Word {
    let is_exact = ident.quote_style.is_some();
    Word {
        text: if folds_case && !is_exact { ident.value.to_ascii_lowercase() } else { ident.value.clone() },
        is_exact,
        is_lenient: enclosing::is_for_analyst(),
        span: Span::try_from_sqlparser_span(ident.span),
    }
}

pub(crate) fn arguments(arguments: &[FunctionArg], folds_case: bool) -> Result<TermArguments> {
    let argument = |argument: &FunctionArg| {
        let (name, value) = match argument {
            FunctionArg::Unnamed(value) => (None, value),
            FunctionArg::Named { name, arg, .. }
            | FunctionArg::ExprNamed { name: ast::Expr::Identifier(name), arg, .. } => {
                (Some(word(name, folds_case)), arg)
            }
            FunctionArg::ExprNamed { name, .. } => return plan_err!("{name} is not the name of an argument"),
        };
        match value {
            FunctionArgExpr::Expr(expr) => Ok((name, Term::Sql { expr: Box::new(expr.clone()), folds_case })),
            FunctionArgExpr::Wildcard => Ok((name, Term::Star)),
            other => plan_err!("{other} is not an argument that MRA takes; use a plain *"),
        }
    };
    arguments.iter().map(argument).collect()
}

/// The name and arguments of a call that has no `DISTINCT`, `FILTER` or other clause.
pub(crate) fn plain_call(expr: &ast::Expr) -> Option<(&ast::ObjectName, &[FunctionArg])> {
    let ast::Expr::Function(function) = expr else { return None };
    let FunctionArguments::List(list) = &function.args else { return None };
    let has_clause = function.filter.is_some()
        || function.over.is_some()
        || function.null_treatment.is_some()
        || !function.within_group.is_empty();
    (!has_clause && list.duplicate_treatment.is_none() && list.clauses.is_empty())
        .then_some((&function.name, &list.args))
}

impl Term {
    pub fn form(&self) -> Result<Form> {
        let (expr, folds_case) = match self {
            Self::Sql { expr, folds_case } => (expr.as_ref(), *folds_case),
            Self::Star => return Ok(Form::Star),
            Self::Expr(expr) => {
                let text = expr
                    .as_literal()
                    .and_then(|value| value.try_as_str().flatten())
                    .map(|text| Form::Text(text.into()));
                let name = expr
                    .try_as_col()
                    .filter(|column| column.relation.is_none())
                    .map(|column| Form::Name(Word::exact(&column.name)));
                return Ok(name.or(text).unwrap_or(Form::Other));
            }
            Self::Deferred(_) | Self::Plan(_) => return Ok(Form::Other),
            Self::List(items) => return Ok(Form::List(items.clone())),
            Self::Map(entries) => return Ok(Form::Map(entries.clone())),
            Self::Call(name, arguments) => return Ok(Form::Call(name.clone(), arguments.clone())),
            Self::Product(sides) => return Ok(Form::Product(sides[0].clone(), sides[1].clone())),
        };
        let term = |expr: &ast::Expr| Self::Sql { expr: Box::new(expr.clone()), folds_case };
        Ok(match expr {
            ast::Expr::Nested(inner) => return term(inner).form(),
            ast::Expr::Identifier(ident) => Form::Name(word(ident, folds_case)),
            ast::Expr::Wildcard(_) => Form::Star,
            ast::Expr::Value(value) => value.value.clone().into_string().map_or(Form::Other, Form::Text),
            ast::Expr::Array(ast::Array { elem: items, .. }) | ast::Expr::Tuple(items) => {
                Form::List(items.iter().map(term).collect())
            }
            ast::Expr::Dictionary(fields) => {
                Form::Map(fields.iter().map(|field| (word(&field.key, folds_case), term(&field.value))).collect())
            }
            ast::Expr::Map(map) if map.entries.is_empty() => Form::Map(Vec::new()),
            ast::Expr::BinaryOp { left, op: BinaryOperator::Multiply, right } => Form::Product(term(left), term(right)),
            other => match plain_call(other)
                .and_then(|(name, given)| Some((name.0.iter().exactly_one().ok()?.as_ident()?, given)))
            {
                Some((name, given)) => Form::Call(word(name, true), arguments(given, folds_case)?),
                None => Form::Other,
            },
        })
    }

    /// The items of a list. Anything else is a list of itself.
    pub fn items(&self) -> Result<Vec<Self>> {
        Ok(match self.form()? {
            Form::List(items) => items,
            _ => vec![self.clone()],
        })
    }

    /// Whether it is a `(SELECT …)`.
    pub fn is_query(&self) -> bool {
        match self {
            Self::Sql { expr, .. } => matches!(unnested(expr), ast::Expr::Subquery(_)),
            other => matches!(other, Self::Deferred(_)),
        }
    }

    pub fn is_star(&self) -> Result<bool> {
        Ok(match self.form()? {
            Form::Star => true,
            Form::Text(text) => text == "*",
            _ => false,
        })
    }

    pub fn name(&self) -> Result<Word> {
        match self.form()? {
            Form::Name(word) => Ok(word),
            Form::Text(text) => {
                plan_err!("expected a name, not the text '{text}'; leave out the quotes, or use double quotes")
            }
            _ => plan_err!("expected a name, not {self}"),
        }
    }

    /// A name for something new, bare or in single quotes.
    pub fn new_name(&self) -> Result<String> {
        match self.form()? {
            Form::Name(Word { text, .. }) | Form::Text(text) => Ok(text),
            _ => plan_err!("expected a name, not {self}"),
        }
    }

    /// What a table is called, without its schema, or a file without its folder and extension.
    pub fn table_name(&self) -> Option<String> {
        match (self.form().ok()?, self) {
            (Form::Name(word), _) => Some(word.text),
            (Form::Text(path), _) => Some(std::path::Path::new(&path).file_stem()?.to_string_lossy().into_owned()),
            (_, Self::Sql { expr, folds_case }) => match expr.as_ref() {
                ast::Expr::CompoundIdentifier(parts) => Some(word(parts.last()?, *folds_case).text),
                _ => None,
            },
            _ => None,
        }
    }

    /// Whether a subquery in it might read a table of this name.
    pub fn may_name_table(&self, table: &str) -> bool {
        let (expr, folds_case) = match self {
            Self::Sql { expr, folds_case } => (expr, folds_case),
            Self::List(items) => return items.iter().any(|item| item.may_name_table(table)),
            other => return matches!(other, Self::Deferred(_)),
        };
        let is_meant = |name: &ast::ObjectName| {
            name.0
                .iter()
                .filter_map(|part| part.as_ident())
                .any(|ident| word(ident, *folds_case).find([table]).is_some())
        };
        ast::visit_relations(expr.as_ref(), |name| {
            if is_meant(name) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
        .is_break()
    }

    /// Whether it is a `(SELECT * …)`.
    pub fn selects_all(&self) -> bool {
        fn of_query(query: &ast::Query) -> bool {
            match query.body.as_ref() {
                ast::SetExpr::Query(inner) => of_query(inner),
                ast::SetExpr::Select(select) => {
                    matches!(&select.projection[..], [ast::SelectItem::Wildcard(options)] if options.to_string().is_empty())
                }
                _ => false,
            }
        }
        matches!(self, Self::Sql { expr, .. } if matches!(unnested(expr), ast::Expr::Subquery(query) if of_query(query)))
    }

    pub fn names(&self) -> Result<Vec<Word>> {
        self.items()?.iter().map(Self::name).collect()
    }

    /// The entries of `{name: value}`, or of `measures(name => value)`, which every dialect can parse.
    pub fn entries(&self) -> Result<Option<Vec<(Word, Self)>>> {
        let entries: Vec<(Word, Self)> = match self.form()? {
            Form::Map(entries) => entries,
            Form::Call(name, arguments) if ["measures", "features"].contains(&name.text.as_str()) => {
                let named = |(key, value): (Option<Word>, Self)| {
                    key.map_or_else(
                        || plan_err!("{value} needs a name, as in {name}(name => …)"),
                        |key| Ok((key, value.clone())),
                    )
                };
                arguments.into_iter().map(named).collect::<Result<_>>()?
            }
            _ => return Ok(None),
        };
        match entries.iter().map(|(key, _)| &key.text).duplicates().next() {
            Some(key) => plan_err!("{key} is given twice"),
            None => Ok(Some(entries)),
        }
    }

    /// The value that goes with one of a few fixed words, which may be bare or in single quotes.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let text = match self.form()? {
            Form::Text(text) | Form::Name(Word { text, .. }) => text,
            _ => String::new(),
        };
        match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text)) {
            Some(&(_, value)) => Ok(value),
            None => {
                plan_err!("expected {}, not {self}", choices.iter().map(|(name, _)| format!("'{name}'")).join(" or "))
            }
        }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sql { expr, .. } => expr.fmt(f),
            Self::Star => f.write_str("*"),
            Self::Expr(expr) => f.write_str(&spelling(expr)),
            Self::Deferred(_) | Self::Plan(_) => f.write_str("a DataFrame"),
            Self::List(items) => write!(f, "[{}]", items.iter().format(", ")),
            Self::Map(entries) => {
                write!(f, "{{{}}}", entries.iter().map(|(name, term)| format!("{name}: {term}")).format(", "))
            }
            Self::Call(name, arguments) => write!(f, "{name}({})", arguments.iter().map(|(_, term)| term).format(", ")),
            Self::Product(sides) => write!(f, "{} * {}", sides[0], sides[1]),
        }
    }
}
