//! The operators on a space.

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::Expr;

use super::transform::query;
use super::{Family, FeatureTables, Features, Slices, call, exprs, measures, names, plan, table, text};
use crate::logical::recognise;
use crate::names::Word;
use crate::storage::footer;
use crate::types::Value;

/// Which regions `represent` keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Alignment {
    /// Those with a row in every feature table.
    #[default]
    Inner,
    /// Those with a row in any.
    Outer,
}

/// Relations at several granularities, told apart by their dimensions.
///
/// [`DataFrame::from`] gives it as a table, and [`Space::try_from`] takes one back: a view, a stored
/// table or a file, filtered or whole.
#[derive(Clone, Debug)]
pub struct Space(pub(super) DataFrame);

impl Space {
    /// `create_relation_space`. It is lazy: only what a query reads is computed.
    pub fn create(
        table: DataFrame,
        grouping_sets: Family,
        aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>,
    ) -> Result<Self> {
        call(
            "create_relation_space",
            table,
            [("grouping_sets", grouping_sets.0), ("aggregations", measures(aggregations))],
        )
        .map(Self)
    }

    /// Like [`create`](Self::create), but the relations in `kept` are computed on first use, and kept while any copy of this lives.
    pub fn create_materialized(
        table: DataFrame,
        grouping_sets: Family,
        aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>,
        kept: Family,
    ) -> Result<Self> {
        let arguments =
            [("grouping_sets", grouping_sets.0), ("aggregations", measures(aggregations)), ("materialization", kept.0)];
        call("create_relation_space", table, arguments).map(Self)
    }

    /// `relation_space`, of named tables.
    pub fn of_tables(
        tables: impl IntoIterator<Item = (impl Into<String>, DataFrame)>,
        dimensions: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Self> {
        let tables: Vec<(String, DataFrame)> = tables.into_iter().map(|(name, frame)| (name.into(), frame)).collect();
        let Some((state, _)) = tables.first().map(|(_, frame)| frame.clone().into_parts()) else {
            return plan_err!("relation_space: at least one table is needed");
        };
        let arguments = tables
            .into_iter()
            .map(|(name, frame)| (name, table(frame)))
            .chain([("dimensions".into(), names(dimensions))]);
        let plan =
            plan("relation_space", &state, arguments.map(|(name, term)| (Some(Word::exact(name)), term)).collect())?;
        Ok(Self(DataFrame::new(state, plan)))
    }

    /// `relation`: the one with these dimensions.
    pub fn relation(self, dimensions: impl IntoIterator<Item = impl Into<String>>) -> Result<DataFrame> {
        call("relation", self.0, [("dimensions", names(dimensions))])
    }

    /// `union_all`: all the relations as one plain table.
    pub fn union_all(self) -> Result<DataFrame> {
        call("union_all", self.0, [])
    }

    /// `represent`
    pub fn represent(self, regions: Family, features: Features, alignment: Alignment) -> Result<Slices> {
        let alignment = text(if alignment == Alignment::Outer { "outer" } else { "inner" });
        call(
            "represent",
            self.0,
            [("region_schemas", regions.0), ("feature_schemas", features.term()), ("alignment", alignment)],
        )
        .map(Slices)
    }

    /// `slice_internal_select`: each predicate filters every relation that has all its columns.
    pub fn internal_select(self, predicates: impl IntoIterator<Item = Expr>) -> Result<Self> {
        call("slice_internal_select", self.0, [("predicates", exprs(predicates))]).map(Self)
    }

    /// `slice_internal_select` with a query: each relation in it keeps the rows that take part in its result.
    pub fn internal_select_by(
        self,
        build: impl Fn(&FeatureTables) -> Result<DataFrame> + Send + Sync + 'static,
    ) -> Result<Self> {
        call("slice_internal_select", self.0, [("query", query(build))]).map(Self)
    }
}

impl From<Space> for DataFrame {
    fn from(space: Space) -> Self {
        space.0
    }
}

impl TryFrom<DataFrame> for Space {
    type Error = DataFusionError;

    fn try_from(frame: DataFrame) -> Result<Self> {
        match opened(frame)? {
            (frame, Some(Value::Space(_))) => Ok(Self(frame)),
            _ => plan_err!("this DataFrame is not a space"),
        }
    }
}

/// The frame, and the value that it holds.
pub(super) fn opened(frame: DataFrame) -> Result<(DataFrame, Option<Value>)> {
    let (state, plan) = frame.into_parts();
    let plan = footer::restore(plan, &|| Ok(state.clone()))?;
    let value = recognise(&plan)?;
    Ok((DataFrame::new(state, plan), value))
}
