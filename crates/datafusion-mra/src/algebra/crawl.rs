//! `crawl`, as a builder.

use datafusion::common::Result;
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::Expr;

use super::transform::transformations;
use super::{Family, Slices, Space, Transform, call, exprs, measures, names, text};
use crate::sql::Term;

/// A search for the regions that pass some predicates. Its input is a table, [cells](super::cells), a [`Space`] or [`Slices`].
#[derive(Clone, Debug)]
pub struct Crawl(Vec<(&'static str, Term)>);

impl Crawl {
    /// A crawl of these region schemas.
    pub fn new(regions: Family) -> Self {
        Self(vec![("region_schemas", regions.0)])
    }

    /// Sets the measures, for a crawl of a plain table.
    #[must_use]
    pub fn aggregations(self, aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>) -> Self {
        self.with("aggregations", measures(aggregations))
    }

    /// Sets the transformations. With none, every measure is output.
    #[must_use]
    pub fn transformations(self, all: impl IntoIterator<Item = Transform>) -> Self {
        self.with("slice_transformations", transformations(all))
    }

    /// Sets the predicates.
    #[must_use]
    pub fn predicates(self, predicates: impl IntoIterator<Item = Expr>) -> Self {
        self.with("predicates", exprs(predicates))
    }

    /// Replaces the set of dimensions.
    #[must_use]
    pub fn dimensions(self, dimensions: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.with("dimensions", names(dimensions))
    }

    /// Drops each passing region for which a coarser one passes too.
    #[must_use]
    pub fn most_general(self) -> Self {
        self.with("redundancy", text("most_general"))
    }

    /// Drops each passing region for which a finer passing one has the same rows.
    #[must_use]
    pub fn most_specific(self) -> Self {
        self.with("redundancy", text("most_specific"))
    }

    /// Drops each region in which an attribute is NULL. Its rows still count in coarser regions.
    #[must_use]
    pub fn without_nulls(self) -> Self {
        self.with("nulls", Term::from(datafusion::logical_expr::lit(false)))
    }

    /// Plans the crawl, flattened into a space.
    pub fn space(self, input: impl Into<DataFrame>) -> Result<Space> {
        call("crawl", input.into(), self.0).map(Space)
    }

    /// Plans the crawl, and keeps its slices.
    pub fn slices(self, input: impl Into<DataFrame>) -> Result<Slices> {
        call("crawl", input.into(), self.with("output", text("slices")).0).map(Slices)
    }

    fn with(mut self, name: &'static str, term: Term) -> Self {
        self.0.retain(|(known, _)| *known != name);
        self.0.push((name, term));
        self
    }
}
