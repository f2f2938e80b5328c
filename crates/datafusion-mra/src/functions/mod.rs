//! Plain SQL functions that go with the transformations, and those that analysts expect.

pub(crate) mod dates;
mod fdr;
mod sparkline;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{AggregateUDF, WindowUDF};

/// A host's function of the same name stays, since the last of a name is the one that counts.
pub(crate) fn add_to(builder: &mut SessionStateBuilder) {
    let sparkline = Arc::new(AggregateUDF::from(sparkline::Sparkline::default()));
    builder.aggregate_functions().get_or_insert_default().insert(0, sparkline);
    builder.window_functions().get_or_insert_default().insert(0, Arc::new(WindowUDF::from(fdr::Fdr::default())));
}
