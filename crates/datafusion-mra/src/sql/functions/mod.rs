//! The functions of the algebra.

mod cells;
mod change;
mod change_input;
mod crawl;
mod create_relation_space;
mod explain_change;
mod features;
mod flatten;
mod incidents;
mod profile;
mod relation;
mod relation_space;
mod represent;
mod result_db;
mod root_causes;
mod slice_internal_join;
mod slice_internal_project;
mod slice_internal_select;
mod slice_join;
mod slice_project;
mod slice_select;
mod slice_transform;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::term::TermArguments;
use super::{Binder, Call};
use crate::error::Within;

pub(crate) struct Function {
    pub name: &'static str,
    pub summary: &'static str,
    /// In the order that positional arguments take.
    pub parameters: &'static [&'static str],
    build: fn(&mut Binder, &Call) -> Result<LogicalPlan>,
}

const FUNCTIONS: &[Function] = &[
    cells::CELLS,
    crawl::CRAWL,
    create_relation_space::CREATE_RELATION_SPACE,
    explain_change::EXPLAIN_CHANGE,
    explain_change::EXPLAIN_METRIC,
    flatten::FLATTEN,
    incidents::INCIDENTS,
    flatten::SLICE_ROWS,
    profile::PROFILE,
    relation::RELATION,
    relation_space::RELATION_SPACE,
    relation_space::UNION_ALL,
    represent::REPRESENT,
    represent::SLICE_REPRESENT,
    root_causes::ROOT_CAUSES,
    slice_internal_join::SLICE_INTERNAL_JOIN,
    slice_internal_project::SLICE_INTERNAL_PROJECT,
    slice_internal_select::SLICE_INTERNAL_SELECT,
    slice_join::SLICE_JOIN,
    slice_project::SLICE_PROJECT,
    slice_select::SLICE_SELECT,
    slice_transform::SLICE_TRANSFORM,
];

impl Function {
    pub fn names() -> impl Iterator<Item = &'static str> {
        FUNCTIONS.iter().map(|function| function.name)
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        FUNCTIONS.iter().find(|function| function.name == name)
    }

    pub fn plan(&self, binder: &mut Binder, arguments: Result<TermArguments>) -> Result<LogicalPlan> {
        let call = arguments.and_then(|arguments| Call::new(self.parameters, self.parameters.len(), arguments));
        call.and_then(|call| (self.build)(binder, &call)).within(self.name)
    }
}
