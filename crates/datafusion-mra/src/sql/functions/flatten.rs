//! `flatten(slices, dimensions)` and `slice_rows(slices)`

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::Function;
use super::features::redimension;
use crate::logical::Flatten;
use crate::sql::{Binder, Call};

pub(super) const FLATTEN: Function =
    Function { name: "flatten", summary: "Turns slices into a space", parameters: &["slices", "dimensions"], build };

pub(super) const SLICE_ROWS: Function = Function {
    name: "slice_rows",
    summary: "Turns slices into a plain table",
    parameters: &["slices"],
    build: slice_rows,
};

pub(super) fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, mut slices) = call.required("slices", |term| binder.slices(term))?;
    let order = call.optional("dimensions", |term| redimension(&mut slices, term))?;
    Flatten::to_space(input, &slices, &order.unwrap_or_default())
}

fn slice_rows(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, slices) = call.required("slices", |term| binder.slices(term))?;
    Flatten::to_rows(input, &slices)
}
