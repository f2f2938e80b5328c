//! What the functions that explain a metric read: the rows on both sides of a change.

use itertools::Itertools;
use mra_explain::{Metric, Term};

use super::{Details, Needs};

/// The input has the dimensions, [`IS_TEST`](Self::IS_TEST), any further columns, and the [sums](Self::sums) of each
/// row or group of rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Change {
    pub dimensions: Vec<String>,
    /// As the query spells it.
    pub metric: String,
    pub form: Metric,
    pub factors: Vec<Metric>,
    /// Whether the sums have the products of two terms too, or only the terms.
    pub has_squares: bool,
    /// The columns that are coded though they explain nothing. Any [values](Self::VALUES) come last.
    pub further: Vec<String>,
}

impl Change {
    pub const IS_TEST: &str = "__is_test";
    /// Each row's group of units.
    pub const UNIT: &str = "__unit";
    /// Its date, for the lengths of the two sides.
    pub const DAY: &str = "__day";
    /// The values whose distinct count is the numerator, or the denominator. Those of a quantile are the first.
    pub const VALUES: [&str; 2] = ["__values_above", "__values_below"];

    /// The names of the [products](Term::PRODUCTS) of the metric and then of each factor. A quantile has only its rows.
    pub fn sums(&self) -> Vec<String> {
        let count = match self.form {
            Metric::Quantile(_) => 1,
            _ if !self.has_squares => Term::PRODUCTS.iter().filter(|terms| terms.len() == 1).count(),
            _ => Term::PRODUCTS.len() * (1 + self.factors.len()),
        };
        (0..count).map(|number| format!("__sum_{number}")).collect()
    }

    /// The columns that are coded, in their order.
    pub fn coded(&self) -> impl Iterator<Item = &str> {
        self.dimensions.iter().map(String::as_str).chain([Self::IS_TEST]).chain(self.further.iter().map(String::as_str))
    }

    /// The place of one of those.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.coded().positions(|coded| coded == name).last()
    }

    pub(super) fn details(&self) -> Details {
        vec![("metric", self.metric.clone())]
    }

    pub(super) fn reads(&self) -> Needs {
        let mut needs = Needs::default();
        self.coded().for_each(|name| needs.add(name));
        self.sums().iter().for_each(|name| needs.add(name));
        needs
    }
}
