//! `explain_change` and `root_causes`, as a builder.

use datafusion::common::Result;
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::{Expr, lit};

use super::{call, measures, names};
use crate::sql::Term;

/// A change in a metric, from the rows where a condition is false to those where it is true.
#[derive(Clone, Debug)]
pub struct Change {
    arguments: Vec<(&'static str, Term)>,
    limit: Option<u64>,
}

impl Change {
    /// A change that these columns may explain.
    pub fn new(dimensions: impl IntoIterator<Item = impl Into<String>>, metric: Expr, is_test: Expr) -> Self {
        Self {
            arguments: vec![("dimensions", names(dimensions)), ("metric", metric.into()), ("is_test", is_test.into())],
            limit: None,
        }
    }

    /// Sets the measures that the metric can name.
    #[must_use]
    pub fn aggregations(mut self, aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>) -> Self {
        self.arguments.retain(|(name, _)| *name != "aggregations");
        self.arguments.push(("aggregations", measures(aggregations)));
        self
    }

    /// Sets the most segments or causes.
    #[must_use]
    pub fn limit(self, limit: u64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Plans `explain_change`.
    pub fn explain(self, table: DataFrame) -> Result<DataFrame> {
        self.call("explain_change", "max_segments", table)
    }

    /// Plans `root_causes`.
    pub fn root_causes(self, table: DataFrame) -> Result<DataFrame> {
        self.call("root_causes", "max_causes", table)
    }

    fn call(self, function: &str, limit: &'static str, table: DataFrame) -> Result<DataFrame> {
        call(function, table, self.arguments.into_iter().chain(self.limit.map(|most| (limit, lit(most).into()))))
    }
}
