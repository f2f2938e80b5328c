//! Calls of transformations, and queries over feature tables.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::dataframe::DataFrame;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, scalar_subquery};

use super::{Arguments, exprs};
use crate::names::Word;
use crate::sql::{Deferred, NamedPlans, Term};

/// The tables that a subquery can read: a slice's feature tables, or `slice` and `population` in a `sql` transformation.
#[derive(Debug)]
pub struct FeatureTables<'a> {
    state: &'a SessionState,
    tables: &'a NamedPlans,
}

impl FeatureTables<'_> {
    /// The table of this name.
    pub fn get(&self, name: &str) -> Result<DataFrame> {
        match self.tables.iter().find(|(known, _)| known == name) {
            Some((_, plan)) => Ok(DataFrame::new(self.state.clone(), plan.clone())),
            None => {
                Err(Word::exact(name).unknown("feature table", self.tables.iter().map(|(known, _)| known.as_str())))
            }
        }
    }
}

/// An expression that is built once the tables that its subqueries can read are known.
pub(super) fn deferred(build: impl Fn(&FeatureTables) -> Result<Expr> + Send + Sync + 'static) -> Term {
    Term::Deferred(Deferred(Arc::new(move |state, tables| build(&FeatureTables { state, tables }))))
}

pub(super) fn query(build: impl Fn(&FeatureTables) -> Result<DataFrame> + Send + Sync + 'static) -> Term {
    deferred(move |tables| Ok(scalar_subquery(Arc::new(build(tables)?.into_unoptimized_plan()))))
}

/// A call of a built-in or [registered](crate::register_transformation) transformation.
#[derive(Clone, Debug)]
pub struct Transform {
    name: String,
    arguments: Arguments,
}

impl Transform {
    /// A call with no arguments yet.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), arguments: Vec::new() }
    }

    /// Adds an argument: a column, an expression or a literal.
    #[must_use]
    pub fn arg(self, name: impl Into<String>, value: Expr) -> Self {
        self.with(name, value.into())
    }

    /// Adds an argument of named expressions, such as the `factors` of `factor_effects`.
    #[must_use]
    pub fn entries(
        self,
        name: impl Into<String>,
        entries: impl IntoIterator<Item = (impl Into<String>, Expr)>,
    ) -> Self {
        self.with(name, super::measures(entries))
    }

    /// Adds an argument that is a list.
    #[must_use]
    pub fn list(self, name: impl Into<String>, values: impl IntoIterator<Item = Expr>) -> Self {
        self.with(name, exprs(values))
    }

    /// Adds an argument that is a query over `slice` and `population`.
    #[must_use]
    pub fn query(
        self,
        name: impl Into<String>,
        build: impl Fn(&FeatureTables) -> Result<DataFrame> + Send + Sync + 'static,
    ) -> Self {
        self.with(name, query(build))
    }

    fn with(mut self, name: impl Into<String>, term: Term) -> Self {
        self.arguments.push((name.into(), term));
        self
    }
}

pub(super) fn transformations(all: impl IntoIterator<Item = Transform>) -> Term {
    let call = |Transform { name, arguments }| {
        Term::Call(
            Word::exact(name),
            arguments.into_iter().map(|(name, term)| (Some(Word::exact(name)), term)).collect(),
        )
    };
    Term::List(all.into_iter().map(call).collect())
}
