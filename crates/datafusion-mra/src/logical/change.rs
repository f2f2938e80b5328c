//! What `root_causes` and `explain_change` read: the rows on both sides of a change.

use itertools::Itertools;
use mra_explain::Term;

use super::{Details, Needs};

/// The input has the dimensions, [`IS_TEST`](Self::IS_TEST), any further columns, and the [sums](Self::sum_name) of each
/// row or group of rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Change {
    pub dimensions: Vec<String>,
    /// As the query spells it.
    pub metric: String,
    pub is_ratio: bool,
    /// The columns that are coded though they explain nothing. Any [counted](Self::COUNTED) ones come last.
    pub further: Vec<String>,
}

impl Change {
    pub const IS_TEST: &str = "__is_test";
    /// The values whose distinct count is the numerator, or the denominator.
    pub const COUNTED: [&str; 2] = ["__counted_above", "__counted_below"];

    pub fn sum_name(factors: &[Term]) -> String {
        format!("__sum{}", factors.iter().map(|term| format!("_{term:?}").to_lowercase()).join(""))
    }

    /// The columns that are coded, in their order.
    pub fn coded(&self) -> impl Iterator<Item = &str> {
        self.dimensions.iter().map(String::as_str).chain([Self::IS_TEST]).chain(self.further.iter().map(String::as_str))
    }

    pub(super) fn details(&self) -> Details {
        vec![("metric", self.metric.clone())]
    }

    pub(super) fn reads(&self) -> Needs {
        let mut needs = Needs::default();
        self.coded().for_each(|name| needs.add(name));
        Term::PRODUCTS.iter().for_each(|factors| needs.add(&Self::sum_name(factors)));
        needs
    }
}
