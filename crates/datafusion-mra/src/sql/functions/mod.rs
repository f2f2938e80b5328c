//! The functions of the algebra.

mod crawl;
mod create_relation_space;
mod features;
mod flatten;
mod relation;
mod represent;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::term::TermArguments;
use super::{Binder, Call};
use crate::error::Within;

pub(crate) struct Function {
    pub name: &'static str,
    /// In the order that positional arguments take.
    parameters: &'static [&'static str],
    build: fn(&mut Binder, &Call) -> Result<LogicalPlan>,
}

const FUNCTIONS: [Function; 5] = [
    crawl::CRAWL,
    create_relation_space::CREATE_RELATION_SPACE,
    flatten::FLATTEN,
    relation::RELATION,
    represent::REPRESENT,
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
