//! `explain_change`, `root_causes`, `explain_metric` and `incidents`, as builders.

use datafusion::common::Result;
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::{Expr, lit};

use super::{call, measures, names, text};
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
    pub fn aggregations(self, aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>) -> Self {
        self.with("aggregations", measures(aggregations))
    }

    /// Says that the rows with one value of `unit` move together.
    #[must_use]
    pub fn unit(self, unit: Expr) -> Self {
        self.with("unit", unit.into())
    }

    /// Has [`explain`](Self::explain) fill the list to so many segments with the largest movers.
    #[must_use]
    pub fn min_segments(self, least: u64) -> Self {
        self.with("min_segments", lit(least).into())
    }

    /// Has [`explain`](Self::explain) split each effect among named functions of sums, whose product is the metric.
    #[must_use]
    pub fn factors(self, factors: impl IntoIterator<Item = (impl Into<String>, Expr)>) -> Self {
        self.with("factors", measures(factors))
    }

    /// Has [`explain`](Self::explain) add each segment's p-value and numbers of rows.
    #[must_use]
    pub fn details(self, details: bool) -> Self {
        self.with("details", lit(details).into())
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

    fn with(mut self, argument: &'static str, term: Term) -> Self {
        self.arguments.retain(|(name, _)| *name != argument);
        self.arguments.push((argument, term));
        self
    }

    fn call(self, function: &str, limit: &'static str, table: DataFrame) -> Result<DataFrame> {
        call(function, table, self.arguments.into_iter().chain(self.limit.map(|most| (limit, lit(most).into()))))
    }
}

/// The level of an average or a ratio, which may be high or low in some segments.
#[derive(Clone, Debug)]
pub struct Level(Change);

impl Level {
    /// A metric that these columns may explain.
    pub fn new(dimensions: impl IntoIterator<Item = impl Into<String>>, metric: Expr) -> Self {
        Self(Change { arguments: vec![("dimensions", names(dimensions)), ("metric", metric.into())], limit: None })
    }

    /// Sets the measures that the metric can name.
    #[must_use]
    pub fn aggregations(self, aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>) -> Self {
        Self(self.0.aggregations(aggregations))
    }

    /// Says that the rows with one value of `unit` move together.
    #[must_use]
    pub fn unit(self, unit: Expr) -> Self {
        Self(self.0.unit(unit))
    }

    /// Sets which segments are wanted: `"high"`, which is the default, `"low"` or `"both"`.
    #[must_use]
    pub fn direction(self, direction: &str) -> Self {
        Self(self.0.with("direction", text(direction)))
    }

    /// Sets the most segments.
    #[must_use]
    pub fn limit(self, limit: u64) -> Self {
        Self(self.0.limit(limit))
    }

    /// Plans `explain_metric`.
    pub fn explain(self, table: DataFrame) -> Result<DataFrame> {
        self.0.call("explain_metric", "max_segments", table)
    }
}

/// A metric over time, which may break in some regions.
#[derive(Clone, Debug)]
pub struct Watch(Change);

impl Watch {
    /// A metric that is watched at each step of `time`, in the regions of these columns.
    pub fn new(dimensions: impl IntoIterator<Item = impl Into<String>>, time: Expr, metric: Expr) -> Self {
        let arguments = vec![("dimensions", names(dimensions)), ("time", time.into()), ("metric", metric.into())];
        Self(Change { arguments, limit: None })
    }

    /// Sets the measures that the metric can name.
    #[must_use]
    pub fn aggregations(self, aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>) -> Self {
        Self(self.0.aggregations(aggregations))
    }

    /// Sets the chance that a step of a quiet table opens any incident.
    #[must_use]
    pub fn alpha(self, alpha: f64) -> Self {
        Self(self.0.with("alpha", lit(alpha).into()))
    }

    /// Sets which incidents are wanted: `"both"`, which is the default, `"up"` or `"down"`.
    #[must_use]
    pub fn direction(self, direction: &str) -> Self {
        Self(self.0.with("direction", text(direction)))
    }

    /// Sets the least share of the whole metric that is worth a row.
    #[must_use]
    pub fn min_impact(self, share: f64) -> Self {
        Self(self.0.with("min_impact", lit(share).into()))
    }

    /// Sets the most attributes of a region.
    #[must_use]
    pub fn max_degree(self, most: u64) -> Self {
        Self(self.0.with("max_degree", lit(most).into()))
    }

    /// Sets the length of a step, as a literal interval or number.
    #[must_use]
    pub fn every(self, step: Expr) -> Self {
        Self(self.0.with("every", step.into()))
    }

    /// Sets the length of the season, in steps.
    #[must_use]
    pub fn season(self, steps: u64) -> Self {
        Self(self.0.with("season", lit(steps).into()))
    }

    /// Sets the dates that are neither judged nor learnt from, as literals.
    #[must_use]
    pub fn holidays(self, dates: impl IntoIterator<Item = Expr>) -> Self {
        Self(self.0.with("holidays", Term::List(dates.into_iter().map(Into::into).collect())))
    }

    /// Adds each incident's `series`.
    #[must_use]
    pub fn details(self) -> Self {
        Self(self.0.with("details", Term::from(datafusion::logical_expr::lit(true))))
    }

    /// Plans `incidents`.
    pub fn incidents(self, table: DataFrame) -> Result<DataFrame> {
        call("incidents", table, self.0.arguments)
    }
}
