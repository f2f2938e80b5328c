//! One logical node for each operator of the algebra.
//!
//! Nodes bind their input's columns by name, and make just the columns of their own schema, so a
//! rule can narrow either without rewriting the operator.

mod change;
mod crawl;
mod create_relation_space;
mod declare;
mod explain_change;
mod flatten;
mod group_total;
mod incidents;
mod materialize;
mod needs;
mod node;
mod partial_sums;
mod population;
mod pruning;
mod redundancy;
mod region_key;
mod relation;
mod represent;
mod root_causes;
mod share;
mod slice_internal;
mod slice_project;

mod slice_select;
mod slice_transform;
mod top_k;

use std::fmt::Debug;
use std::sync::Arc;

pub(crate) use change::Change;
pub(crate) use crawl::{Crawl, CrawlFeature};
pub(crate) use create_relation_space::CreateRelationSpace;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Union};
pub(crate) use declare::Declare;
pub(crate) use explain_change::ExplainChange;
pub(crate) use flatten::{Flatten, JoinedFeatures};
pub(crate) use group_total::GroupTotal;
pub(crate) use incidents::Incidents;
use itertools::Itertools;
pub(crate) use materialize::{Cache, Materialize};
pub(crate) use needs::Needs;
pub(crate) use node::{Node, recognise, stacked_cells};
pub(crate) use partial_sums::PartialSums;
pub(crate) use population::{Population, Times};
pub(crate) use pruning::{BoundedExpr, Limit, Pruning, RangeFunction, ValueFilter};
pub(crate) use redundancy::Redundancy;
pub(crate) use region_key::RegionKey;
pub(crate) use relation::Relation;
pub(crate) use represent::{Block, Represent};
pub(crate) use root_causes::RootCauses;
pub(crate) use share::Share;
pub(crate) use slice_internal::SliceInternal;
pub(crate) use slice_project::SliceProject;

pub(crate) use slice_select::{Predicate, Reading, SliceSelect};
pub(crate) use slice_transform::{SliceTransform, TransformCall};
pub(crate) use top_k::TopK;

use crate::expr::Placeholders;

/// Names and values for `EXPLAIN`.
pub(crate) type Details = Vec<(&'static str, String)>;

/// An input column, and what the output calls it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rename {
    pub from: String,
    pub to: String,
}

impl Rename {
    pub fn new(from: impl Into<String>, to: impl Into<String>) -> Self {
        Self { from: from.into(), to: to.into() }
    }
}

/// What [`Node`] asks of every operator.
pub(crate) trait Operation: Debug {
    fn name(&self) -> &'static str;

    fn details(&self) -> Details;

    /// What it reads from its input in order to make `output`.
    fn reads(&self, output: &Schema) -> Needs;

    /// Expressions over the input's columns, which DataFusion coerces and simplifies.
    fn expressions(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }

    /// Shows `parameters` the expressions that DataFusion must not see, because they are over feature tables.
    fn bind(&mut self, _parameters: &mut Placeholders) -> Result<()> {
        Ok(())
    }
}

macro_rules! operators {
    ($($name:ident),*) => {
        #[derive(Clone, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum Operator {
            $($name($name)),*
        }

        impl Operator {
            pub fn operation(&self) -> &dyn Operation {
                match self {
                    $(Self::$name(operator) => operator),*
                }
            }

            fn operation_mut(&mut self) -> &mut dyn Operation {
                match self {
                    $(Self::$name(operator) => operator),*
                }
            }
        }

        $(impl From<$name> for Operator {
            fn from(operator: $name) -> Self {
                Self::$name(operator)
            }
        })*
    };
}

operators!(
    Crawl,
    CreateRelationSpace,
    Declare,
    Flatten,
    GroupTotal,
    Materialize,
    PartialSums,
    Population,
    Redundancy,
    RegionKey,
    Relation,
    Represent,
    RootCauses,
    ExplainChange,
    Incidents,
    Share,
    SliceInternal,
    SliceProject,
    SliceSelect,
    SliceTransform,
    TopK
);

/// A pattern for the operators that rules cannot look through, since they do not hand each slice on by itself.
///
/// Rules use it in place of `_`, so that a new operator must be added here or given a case in each of them.
macro_rules! opaque_operator {
    () => {
        Operator::CreateRelationSpace(_)
            | Operator::Declare(_)
            | Operator::Flatten(_)
            | Operator::GroupTotal(_)
            | Operator::Materialize(_)
            | Operator::PartialSums(_)
            | Operator::Redundancy(_)
            | Operator::RegionKey(_)
            | Operator::Relation(_)
            | Operator::Represent(_)
            | Operator::RootCauses(_)
            | Operator::ExplainChange(_)
            | Operator::Incidents(_)
            | Operator::Share(_)
            | Operator::TopK(_)
    };
}
pub(crate) use opaque_operator;

/// `UNION ALL` of one or more plans.
pub(crate) fn stacked(plans: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    match plans.into_iter().exactly_one() {
        Ok(only) => Ok(only),
        Err(plans) => Ok(LogicalPlan::Union(Union::try_new_with_loose_types(plans.map(Arc::new).collect())?)),
    }
}
