//! Takes the least and greatest values of float columns out of a Parquet scan's statistics.
//!
//! ```text
//! DataSourceExec: x from 1 to 1    =>    DataSourceExec
//! ```
//!
//! Parquet leaves NaN out of those, and DataFusion takes them for exact. It would read a column of
//! 1 and NaN as all 1, and answer `max(x)` with 1.

use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use itertools::Itertools;
use mra_cube::plain_type;

use super::{Plan, Rule};
use crate::physical::parquet_scan;

pub(super) const RULE: Rule =
    Rule { name: "mra_float_statistics", is_on: |options| !options.trust_float_ranges, rewrite };

fn rewrite(plan: Plan) -> Result<Plan> {
    Ok(plan.transform_up(|node| Ok(without_ranges(&node).map_or(Transformed::no(node), Transformed::yes)))?.data)
}

fn without_ranges(plan: &Plan) -> Option<Plan> {
    let (scan, _) = parquet_scan(plan)?;
    let floats =
        scan.file_schema().fields().iter().positions(|field| plain_type(field.data_type()).is_floating()).collect_vec();
    let cleared = |statistics: &Statistics| {
        let mut statistics = statistics.clone();
        for (_, column) in statistics.column_statistics.iter_mut().enumerate().filter(|(at, _)| floats.contains(at)) {
            (column.min_value, column.max_value) = (Precision::Absent, Precision::Absent);
        }
        statistics
    };
    let file = |file: &PartitionedFile| PartitionedFile {
        statistics: file.statistics.as_deref().map(cleared).map(Arc::new),
        ..file.clone()
    };
    let group = |group: &FileGroup| {
        let files = FileGroup::new(group.iter().map(file).collect());
        group.file_statistics(None).map(cleared).map(Arc::new).into_iter().fold(files, FileGroup::with_statistics)
    };
    (!floats.is_empty()).then(|| {
        let groups = scan.file_groups.iter().map(group).collect();
        let builder = FileScanConfigBuilder::from(scan.clone()).with_statistics(cleared(&scan.statistics()));
        DataSourceExec::from_data_source(builder.with_file_groups(groups).build()) as _
    })
}
