//! Keeps a Parquet scan from skipping row groups by the range of a float column.
//!
//! ```text
//! DataSourceExec: predicate=x > 5    =>    DataSourceExec: predicate=CASE WHEN x > 5 THEN true ELSE false END
//! ```
//!
//! The range leaves NaN out, and NaN passes `x > 5`. DataFusion does not look inside a `CASE`, and
//! still applies it to the rows.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::physical_plan::{FileScanConfig, FileSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::{Column, case, lit};
use datafusion::physical_expr::{PhysicalExpr, conjunction, split_conjunction};
use mra_cube::plain_type;

use super::{Plan, Rule};
use crate::physical::parquet_scan;

pub(super) const RULE: Rule =
    Rule { name: "mra_float_predicates", is_on: |options| !options.trust_float_ranges, rewrite };

fn rewrite(plan: Plan) -> Result<Plan> {
    Ok(plan.transform_up(|node| Ok(guarded(&node)?.map_or(Transformed::no(node), Transformed::yes)))?.data)
}

fn guarded(plan: &Plan) -> Result<Option<Plan>> {
    let Some((scan, source, predicate)) =
        parquet_scan(plan).and_then(|(scan, source)| Some((scan, source, source.filter()?)))
    else {
        return Ok(None);
    };
    let is_float = |column: &Column| {
        scan.file_schema().field_with_name(column.name()).is_ok_and(|field| plain_type(field.data_type()).is_floating())
    };
    let reads_floats = |expr: &Arc<dyn PhysicalExpr>| expr.exists(|part| Ok(part.downcast_ref().is_some_and(is_float)));
    if !reads_floats(&predicate)? {
        return Ok(None);
    }
    let guard = |condition: &Arc<dyn PhysicalExpr>| match reads_floats(condition)? {
        true => case(None, vec![(Arc::clone(condition), lit(true))], Some(lit(false))),
        false => Ok(Arc::clone(condition)),
    };
    let conditions: Vec<_> = split_conjunction(&predicate).into_iter().map(guard).collect::<Result<_>>()?;
    let mut scan: FileScanConfig = scan.clone();
    scan.file_source = Arc::new(source.with_predicate(conjunction(conditions)));
    Ok(Some(DataSourceExec::from_data_source(scan)))
}
