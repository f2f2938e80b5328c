//! Plain SQL functions that go with the transformations, and those that analysts expect.

pub(crate) mod dates;
mod fdr;
mod sparkline;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{AggregateUDF, WindowUDF};

pub(crate) fn add_to(builder: &mut SessionStateBuilder) {
    builder
        .aggregate_functions()
        .get_or_insert_default()
        .push(Arc::new(AggregateUDF::from(sparkline::Sparkline::default())));
    builder.window_functions().get_or_insert_default().push(Arc::new(WindowUDF::from(fdr::Fdr::default())));
}
