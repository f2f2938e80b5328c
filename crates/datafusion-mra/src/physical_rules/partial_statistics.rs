//! Takes out of a Parquet scan's statistics those that hold for only some of a file's row groups.
//!
//! ```text
//! DataSourceExec: s from 'a' to 'a'    =>    DataSourceExec
//! ```
//!
//! A writer may leave out a row group's range, as PyArrow does where a value is over 4 KB. DataFusion 55 then takes the other
//! groups' range for the file's exact one (`summarize_bound`), and a missing count of NULLs for 0. It answers `min`, `max` and
//! `count` from those, skips the file by them, and does not read a column that they show to be constant.
//!
//! A range that every row group has a part in stays. Row groups are skipped by their own ranges in any case.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{ColumnStatistics, Result, Statistics};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, FileSource, ParquetFileReaderFactory};
use datafusion::datasource::source::DataSourceExec;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::{PageIndexPolicy, ParquetMetaData, RowGroupMetaData};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use itertools::Itertools;

use super::{Plan, Rule};
use crate::physical::parquet_scan;

pub(super) const RULE: Rule =
    Rule { name: "mra_partial_statistics", is_on: |options| !options.trust_partial_statistics, rewrite };

/// A statistic of the column at some position.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Statistic {
    Range(usize),
    NullCount(usize),
}

fn rewrite(plan: Plan) -> Result<Plan> {
    Ok(plan.transform_up(|node| Ok(corrected(&node).map_or(Transformed::no(node), Transformed::yes)))?.data)
}

fn corrected(plan: &Plan) -> Option<Plan> {
    let (scan, source) = parquet_scan(plan)?;
    // A scan without one was made by hand, and so were its statistics.
    let factory = source.parquet_file_reader_factory()?;
    let filtered = source.filter().into_iter().flat_map(|filter| collect_columns(&filter));
    let positions = filtered.filter_map(|column| scan.file_schema().index_of(column.name()).ok());
    let read = (source.projection()?.column_indices().into_iter().chain(positions))
        .filter_map(|at| Some((at, scan.file_schema().fields().get(at)?.as_ref())))
        .collect_vec();
    let files = scan.file_groups.iter().flat_map(FileGroup::iter);
    let partial: HashMap<_, _> = files.map(|file| (file.path(), partial(file, &read, factory.as_ref()))).collect();
    if partial.values().all(BTreeSet::is_empty) {
        return None;
    }

    let file = |file: &PartitionedFile| PartitionedFile {
        statistics: file.statistics.as_deref().map(|all| Arc::new(without(all, &partial[file.path()]))),
        ..file.clone()
    };
    let group = |group: &FileGroup| {
        let of_group = |all| Arc::new(without(all, group.iter().flat_map(|file| &partial[file.path()])));
        let files = FileGroup::new(group.iter().map(file).collect());
        group.file_statistics(None).map(of_group).into_iter().fold(files, FileGroup::with_statistics)
    };
    let builder = FileScanConfigBuilder::from(scan.clone())
        .with_statistics(without(&scan.statistics(), partial.values().flatten()))
        .with_file_groups(scan.file_groups.iter().map(group).collect());
    Some(DataSourceExec::from_data_source(builder.build()))
}

fn without<'a>(statistics: &Statistics, partial: impl IntoIterator<Item = &'a Statistic>) -> Statistics {
    let mut statistics = statistics.clone();
    for statistic @ (Statistic::Range(at) | Statistic::NullCount(at)) in partial {
        let Some(column) = statistics.column_statistics.get_mut(*at) else { continue };
        match statistic {
            // Files are put in order even by an inexact range.
            Statistic::Range(_) => (column.min_value, column.max_value) = (Precision::Absent, Precision::Absent),
            Statistic::NullCount(_) => column.null_count = column.null_count.to_inexact(),
        }
    }
    statistics
}

/// The statistics that `file` has of the columns that are `read`, and that its footer does not bear out.
fn partial(
    file: &PartitionedFile,
    read: &[(usize, &Field)],
    factory: &dyn ParquetFileReaderFactory,
) -> BTreeSet<Statistic> {
    let has_range = |column: &ColumnStatistics| column.min_value.get_value().or(column.max_value.get_value()).is_some();
    let has_count = |column: &ColumnStatistics| column.null_count.is_exact() == Some(true);
    let claims = (read.iter())
        .filter_map(|&(at, field)| Some((at, field, file.statistics.as_ref()?.column_statistics.get(at)?)))
        .filter(|(_, _, column)| has_range(column) || has_count(column))
        .collect_vec();
    let mut partial = BTreeSet::new();
    if claims.is_empty() {
        return partial;
    }
    let Some(footer) = cached_footer(file, factory) else {
        return claims.into_iter().flat_map(|(at, ..)| [Statistic::Range(at), Statistic::NullCount(at)]).collect();
    };
    let leaves: HashMap<&str, usize> = (footer.file_metadata().schema_descr().columns().iter().enumerate())
        .filter(|(_, leaf)| leaf.path().parts().len() == 1)
        .map(|(at, leaf)| (leaf.name(), at))
        .collect();
    for (at, field, column) in claims {
        let Some(&leaf) = leaves.get(field.name().as_str()) else { continue };
        if has_range(column) && covers(column, &footer, leaf, field) != Some(true) {
            partial.insert(Statistic::Range(at));
        }
        if has_count(column) && footer.row_groups().iter().any(|group| null_count(group, leaf).is_none()) {
            partial.insert(Statistic::NullCount(at));
        }
    }
    partial
}

/// A rule cannot wait. The statistics have just been made from the footer, so it is in the session's cache unless that is full.
fn cached_footer(file: &PartitionedFile, factory: &dyn ParquetFileReaderFactory) -> Option<Arc<ParquetMetaData>> {
    let mut reader = factory.create_reader(0, file.clone(), None, &ExecutionPlanMetricsSet::new()).ok()?;
    let options = ArrowReaderOptions::new().with_page_index_policy(PageIndexPolicy::Skip);
    reader.get_metadata(Some(&options)).now_or_never()?.ok()
}

/// `None` if the footer does not say, or cannot be right.
fn null_count(group: &RowGroupMetaData, leaf: usize) -> Option<i64> {
    let chunk = group.columns().get(leaf)?;
    match chunk.statistics()?.null_count_opt() {
        Some(count) => i64::try_from(count).ok().filter(|count| *count <= group.num_rows()),
        None => (chunk.column_descr().max_def_level() == 0).then_some(0),
    }
}

/// Whether every row group that has a value in the column `leaf` has had its part in the range that is `claimed`.
fn covers(claimed: &ColumnStatistics, footer: &ParquetMetaData, leaf: usize, field: &Field) -> Option<bool> {
    let has_values = |group: &&RowGroupMetaData| null_count(group, leaf).unwrap_or(0) < group.num_rows();
    let groups = footer.row_groups().iter().filter(has_values);
    if groups.clone().next().is_none() {
        return Some(true);
    }
    let converter = StatisticsConverter::from_column_index(leaf, field, footer.file_metadata().schema_descr()).ok()?;
    let ends = [converter.row_group_mins(groups.clone()).ok()?, converter.row_group_maxes(groups).ok()?];
    // Where the file has another type than the table, the ends are NULL, and would drop out of the table's range.
    let (least, greatest) = (claimed.min_value.get_value()?, claimed.max_value.get_value()?);
    Some(ends.iter().all(|end| end.logical_null_count() == 0) && !least.is_null() && least <= greatest)
}
