//! Families of schemas, and lists of feature tables.

use datafusion::logical_expr::{Expr, lit};

use super::{exprs, names};
use crate::names::Word;
use crate::sql::Term;

/// A set of schemas. It stays symbolic, however many there are.
#[derive(Clone, Debug)]
pub struct Family(pub(super) Term);

impl Family {
    /// The one schema with these attributes.
    pub fn schema(attributes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Term::List(vec![names(attributes)]))
    }

    /// The empty schema, whose one region is the population.
    pub fn population() -> Self {
        Self(Term::List(vec![Term::List(Vec::new())]))
    }

    /// Every subset of these attributes.
    pub fn cube(attributes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::call("cube", [names(attributes)])
    }

    /// Every subset of the columns that no other argument uses.
    pub fn cube_of_rest() -> Self {
        Self::call("cube", [Term::Star])
    }

    /// Every combination of at most one schema from each part, as in `cube(rollup(country, city), device)`.
    pub fn cube_of(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::call("cube", parts.into_iter().map(|part| part.0).chain([Term::List(Vec::new())]))
    }

    /// The one schema of a column that is cut into at most `count` ranges of near-equal size.
    pub fn bins(column: impl Into<String>, count: usize) -> Self {
        Self::binned(column, lit(count as u64).into())
    }

    /// The one schema of a column that is cut at these values.
    pub fn bins_at(column: impl Into<String>, cuts: impl IntoIterator<Item = Expr>) -> Self {
        Self::binned(column, exprs(cuts))
    }

    fn binned(column: impl Into<String>, bins: Term) -> Self {
        Self(Term::List(vec![Term::List(vec![Self::call("bins", [crate::names::column(column).into(), bins]).0])]))
    }

    /// Every prefix of these attributes.
    pub fn rollup(attributes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::call("rollup", [names(attributes)])
    }

    /// The schemas of at most `degree` attributes, and the empty one as in a cube.
    #[must_use]
    pub fn max_degree(self, degree: usize) -> Self {
        let limit = (Some(Word::exact("max_degree")), lit(degree as u64).into());
        Self(Term::Call(Word::exact("cube"), vec![(None, self.0), (None, Term::List(Vec::new())), limit]))
    }

    /// Each schema joined with each of `other`.
    #[must_use]
    pub fn times(self, other: Self) -> Self {
        Self(Term::Product(Box::new([self.0, other.0])))
    }

    /// The schemas of both.
    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(Term::List(vec![self.0, other.0]))
    }

    fn call(name: &str, arguments: impl IntoIterator<Item = Term>) -> Self {
        Self(Term::Call(Word::exact(name), arguments.into_iter().map(|term| (None, term)).collect()))
    }
}

/// Feature tables, each a name and its attributes.
#[derive(Clone, Debug, Default)]
pub struct Features(Vec<(Word, Term)>);

impl Features {
    /// No tables yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a table.
    #[must_use]
    pub fn with(mut self, name: impl Into<String>, attributes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.push((Word::exact(name), names(attributes)));
        self
    }

    pub(super) fn term(self) -> Term {
        Term::Map(self.0)
    }
}
