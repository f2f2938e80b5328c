//! `slice_select(slices, predicates)`

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::Function;
use crate::logical::{Node, SliceSelect};
use crate::sql::predicates::Visible;
use crate::sql::{Binder, Call};
use crate::types::Value;

pub(super) const SLICE_SELECT: Function = Function {
    name: "slice_select",
    summary: "Keeps the slices that pass some predicates",
    parameters: &["slices", "predicates"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, slices) = call.required("slices", |term| binder.slices(term))?;
    let visible = Visible { attributes: &slices.attributes, features: &slices.features, fallbacks: &[] };
    let predicates = call.required("predicates", |term| visible.predicates(binder, term))?;
    Ok(Node::value(SliceSelect { predicates }, input, Value::Slices(slices))?.into_plan())
}
