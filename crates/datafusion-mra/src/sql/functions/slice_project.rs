//! `slice_project(slices, region_schemas, feature_schemas)`

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::Function;
use super::features::{features, regions_of_slices};
use crate::logical::{Rename, SliceProject};
use crate::sql::family::Spelt;
use crate::sql::{Binder, Call};

pub(super) const SLICE_PROJECT: Function = Function {
    name: "slice_project",
    summary: "Keeps some schemas and feature tables",
    parameters: &["slices", "region_schemas", "feature_schemas"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, slices) = call.required("slices", |term| binder.slices(term))?;
    let Spelt { schemas, sources, .. } = regions_of_slices(binder, call.get("region_schemas"), &slices)?;
    let kept =
        features(call, &slices)?.into_iter().map(|feature| Rename::new(&feature.name, &feature.name)).collect_vec();
    SliceProject::new(&slices, schemas, &sources, kept).over(input, &slices)
}
