//! The operators on slices.

use datafusion::common::{DataFusionError, JoinType, Result, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::Expr;

use super::space::opened;
use super::transform::{deferred, query, transformations};
use super::{Family, FeatureTables, Features, Space, Transform, call, exprs, names, table, text};
use crate::sql::Term;
use crate::types::Value;

/// Which regions `slice_join` pairs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RegionJoin {
    /// Equal ones.
    #[default]
    Equal,
    /// Each left region with every right region that contains it.
    Finer,
}

/// The arguments of `slice_internal_join`. By default it is an inner join on the shared dimensions.
#[derive(Clone, Debug)]
pub struct InternalJoin(Vec<(&'static str, Term)>);

impl InternalJoin {
    /// A join of the feature tables with these names.
    pub fn of(features: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(vec![("feature_schemas", names(features))])
    }

    /// Sets the conditions, in which `col("daily.date")` is a column of the table `daily`.
    #[must_use]
    pub fn on(self, conditions: impl IntoIterator<Item = Expr>) -> Self {
        self.with("join_conditions", exprs(conditions))
    }

    /// Makes it a left, right or full join.
    #[must_use]
    pub fn join_type(self, join_type: JoinType) -> Self {
        self.with("join_type", text(join_type.to_string()))
    }

    /// Names the result.
    #[must_use]
    pub fn alias(self, name: impl Into<String>) -> Self {
        self.with("alias", text(name))
    }

    fn with(mut self, name: &'static str, term: Term) -> Self {
        self.0.retain(|(known, _)| *known != name);
        self.0.push((name, term));
        self
    }
}

/// Regions, each with its feature tables.
///
/// [`DataFrame::from`] gives them as a table, and [`Slices::try_from`] takes one back.
#[derive(Clone, Debug)]
pub struct Slices(pub(super) DataFrame);

impl Slices {
    fn then(self, function: &str, arguments: impl IntoIterator<Item = (&'static str, Term)>) -> Result<Self> {
        call(function, self.0, arguments).map(Self)
    }

    /// `flatten`
    pub fn flatten(self) -> Result<Space> {
        call("flatten", self.0, []).map(Space)
    }

    /// `slice_rows`
    pub fn rows(self) -> Result<DataFrame> {
        call("slice_rows", self.0, [])
    }

    /// Replaces the set of dimensions, as the `dimensions` argument of a SQL function does.
    pub fn with_dimensions(self, dimensions: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        self.then(
            "slice_transform",
            [("slice_transformations", Term::List(Vec::new())), ("dimensions", names(dimensions))],
        )
    }

    /// `slice_represent`
    pub fn represent(self, regions: Family, features: Features) -> Result<Self> {
        self.then("slice_represent", [("region_schemas", regions.0), ("feature_schemas", features.term())])
    }

    /// `slice_project`, to some of the region schemas.
    pub fn project_regions(self, regions: Family) -> Result<Self> {
        self.then("slice_project", [("region_schemas", regions.0)])
    }

    /// `slice_project`, to the feature tables with these names.
    pub fn project_features(self, features: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        self.then("slice_project", [("feature_schemas", names(features))])
    }

    /// `slice_select`
    pub fn select(self, predicates: impl IntoIterator<Item = Expr>) -> Result<Self> {
        self.then("slice_select", [("predicates", exprs(predicates))])
    }

    /// `slice_select`, with a predicate whose subqueries read feature tables.
    pub fn select_by(self, build: impl Fn(&FeatureTables) -> Result<Expr> + Send + Sync + 'static) -> Result<Self> {
        self.then("slice_select", [("predicates", deferred(build))])
    }

    /// `slice_transform`
    pub fn transform(self, all: impl IntoIterator<Item = Transform>) -> Result<Self> {
        self.then("slice_transform", [("slice_transformations", transformations(all))])
    }

    /// `slice_join`
    pub fn join(self, right: Self, on: RegionJoin) -> Result<Self> {
        let condition = text(if on == RegionJoin::Finer { "region_finer" } else { "region_equal" });
        self.then("slice_join", [("right", table(right.0)), ("join_conditions", condition)])
    }

    /// `slice_internal_project`: the named tables, each with the given attributes.
    pub fn internal_project(self, projections: Features) -> Result<Self> {
        self.then("slice_internal_project", [("projection_list", projections.term())])
    }

    /// `slice_internal_select`: each predicate filters every feature table that has all its columns.
    pub fn internal_select(self, predicates: impl IntoIterator<Item = Expr>) -> Result<Self> {
        self.then("slice_internal_select", [("predicates", exprs(predicates))])
    }

    /// `slice_internal_select` with a query: each table in it keeps the rows that take part in its result.
    pub fn internal_select_by(
        self,
        build: impl Fn(&FeatureTables) -> Result<DataFrame> + Send + Sync + 'static,
    ) -> Result<Self> {
        self.then("slice_internal_select", [("query", query(build))])
    }

    /// `slice_internal_join`
    pub fn internal_join(self, join: InternalJoin) -> Result<Self> {
        self.then("slice_internal_join", join.0)
    }
}

impl From<Slices> for DataFrame {
    fn from(slices: Slices) -> Self {
        slices.0
    }
}

impl TryFrom<DataFrame> for Slices {
    type Error = DataFusionError;

    fn try_from(frame: DataFrame) -> Result<Self> {
        match opened(frame)? {
            (frame, Some(Value::Slices(_))) => Ok(Self(frame)),
            _ => plan_err!("this DataFrame is not slices"),
        }
    }
}
