//! Guards DataFusion's readers of columnar files, so that a file that is damaged or has changed gives an error with its name.
//!
//! The readers panic on some damage, allocate whatever size a file states, and cast a file's columns to its table's types.
//!
//! 1. While a query is planned, `format` checks each footer, and `changes` each file's columns against its table's.
//! 2. The last physical rule wraps each scan's `source`. That checks the pages of Parquet files, and reads Arrow files itself.
//! 3. Both run under `errors`, which names the file and catches a panic.

mod arrow_file;
mod arrow_scan;
mod changes;
mod deleted_rows;
mod errors;
mod format;
mod parquet_footer;
mod parquet_pages;
mod source;
mod thrift;
mod window;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
pub use deleted_rows::{deleted_rows_field, deleted_rows_value};
pub(crate) use errors::reason;
pub(crate) use format::GuardedFormat;

type Plan = Arc<dyn ExecutionPlan>;

pub(crate) const RULE_NAME: &str = "mra_guard_scans";

/// The rule must stay the last, since others know a scan by the type of its source.
pub(crate) fn added_to(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    builder.file_formats().iter_mut().flatten().for_each(format::guard);
    builder.with_physical_optimizer_rule(Arc::new(GuardScans))
}

/// `plan`, with each scan of columnar files guarded. A guard is not encoded with its scan, so a worker calls this.
pub fn with_guarded_scans(plan: Plan) -> Result<Plan> {
    let guarded = |node: &Plan| {
        let exec = node.downcast_ref::<DataSourceExec>()?;
        let scan = exec.data_source().downcast_ref::<FileScanConfig>()?;
        let (file_source, mut scan) = (source::guarded(&scan.file_source)?, scan.clone());
        scan.file_source = file_source;
        Some(Arc::new(exec.clone().with_data_source(Arc::new(scan))) as Plan)
    };
    Ok(plan.transform_up(|node| Ok(guarded(&node).map_or(Transformed::no(node), Transformed::yes)))?.data)
}

#[derive(Debug)]
struct GuardScans;

impl PhysicalOptimizerRule for GuardScans {
    fn name(&self) -> &str {
        RULE_NAME
    }

    fn optimize(&self, plan: Plan, _config: &ConfigOptions) -> Result<Plan> {
        with_guarded_scans(plan)
    }

    fn schema_check(&self) -> bool {
        true
    }
}
