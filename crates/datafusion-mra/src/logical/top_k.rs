//! The slices with the best scores.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;

use super::{Details, Needs, Operation, Predicate};
use crate::expr::Placeholders;

/// Gives at least the best `count` slices. It runs inside the crawl below it, whose
/// [`ranking`](super::Crawl::ranking) bounds the score. The `Sort` above still orders and cuts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TopK {
    pub count: usize,
    /// A number for each slice, with the readings that it is made of.
    pub score: Predicate,
    pub is_descending: bool,
    pub nulls_first: bool,
    /// Whether later sort keys choose among equal scores.
    pub keeps_ties: bool,
}

impl Operation for TopK {
    fn name(&self) -> &'static str {
        "TopK"
    }

    fn details(&self) -> Details {
        vec![("top", format!("{} by {} {}", self.count, self.score, if self.is_descending { "DESC" } else { "ASC" }))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::passing(output);
        self.score.add_needs(&mut needs);
        needs
    }

    fn bind(&mut self, parameters: &mut Placeholders) -> Result<()> {
        parameters.expr(&mut self.score.expr)
    }
}
