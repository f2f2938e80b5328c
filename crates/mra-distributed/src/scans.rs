//! How many tasks a table is worth, and each one's share of it.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::memory::{DataSourceExec, MemorySourceConfig};
use datafusion::common::{Result, not_impl_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{CsvSource, FileGroup, FileScanConfig, JsonSource};
use datafusion::datasource::source::DataSource;
use datafusion::object_store::memory::InMemory;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::SessionConfig;
use datafusion_distributed::DistributedLeafExec;
use datafusion_mra::cluster;
use mra_files::DetectedScan;

use crate::settings::ClusterOptions;

/// Stands in for a row count that a file does not give, and lets wide rows count for more.
const BYTES_PER_ROW: usize = 64;
/// A table in memory travels inside the plan, if it is no larger than this.
const MOST_BYTES_IN_PLAN: usize = 64 << 20;

pub(crate) enum Scan<'a> {
    Files(&'a FileScanConfig),
    Memory(&'a MemorySourceConfig),
    Detected(&'a DetectedScan),
}

impl<'a> Scan<'a> {
    pub fn of(plan: &'a dyn ExecutionPlan) -> Option<Self> {
        let source = plan.downcast_ref::<DataSourceExec>()?.data_source();
        let own = source.downcast_ref().map(Self::Files).or_else(|| source.downcast_ref().map(Self::Memory));
        own.or_else(|| source.downcast_ref().map(Self::Detected))
    }

    /// Fails if a worker could not read it.
    pub fn check(&self) -> Result<()> {
        let bytes =
            |batch: &RecordBatch| batch.columns().iter().map(|column| cluster::array_bytes(column)).sum::<usize>();
        match self {
            Self::Files(files) => check_files(files),
            Self::Memory(table)
                if table.partitions().iter().flatten().map(bytes).sum::<usize>() > MOST_BYTES_IN_PLAN =>
            {
                not_impl_err!("a table in memory is larger than {} MB", MOST_BYTES_IN_PLAN >> 20)
            }
            Self::Detected(files) if files.reads_copies() => {
                not_impl_err!("remote text and workbooks are read from the copies that were checked here")
            }
            _ => Ok(()),
        }
    }

    /// `None` if the plan above may count on something that holds only for the whole, such as a limit.
    pub fn tasks(&self, config: &SessionConfig) -> Option<usize> {
        let rows = match self {
            Self::Files(files) if files.limit.is_none() && files.output_partitioning.is_none() => {
                let bytes: u64 = each_file(files).map(|file| file.effective_size()).sum();
                (bytes as usize / BYTES_PER_ROW).max(files.statistics().num_rows.get_value().copied().unwrap_or(0))
            }
            Self::Memory(table) if table.fetch().is_none() && table.sort_information().is_empty() => {
                table.partitions().iter().flatten().map(RecordBatch::num_rows).sum()
            }
            Self::Detected(files) => files.rows(),
            _ => return None,
        };
        Some(rows.div_ceil(ClusterOptions::of(config.options()).rows_per_task).max(1))
    }

    /// `plan`, which is this scan, with a share for each of `tasks`. Each has as many partitions as the whole.
    pub fn divided(&self, plan: &Arc<dyn ExecutionPlan>, tasks: usize) -> Result<Arc<dyn ExecutionPlan>> {
        if tasks == 1 {
            return Ok(Arc::clone(plan));
        }
        let partitions = plan.output_partitioning().partition_count();
        let shares: Vec<Arc<dyn ExecutionPlan>> = match self {
            Self::Files(files) => {
                let groups = file_groups(files, tasks * partitions)?;
                let share = |task| {
                    let mut share = (*files).clone();
                    share.file_groups = groups.iter().skip(task).step_by(tasks).cloned().collect();
                    DataSourceExec::from_data_source(share) as _
                };
                (0..tasks).map(share).collect()
            }
            Self::Detected(files) => files.shares(tasks).into_iter().map(DetectedScan::into_plan).collect(),
            Self::Memory(table) => (0..tasks).map(|task| rows_of(table, task, tasks)).collect::<Result<_>>()?,
        };
        Ok(Arc::new(DistributedLeafExec::try_new(Arc::clone(plan), shares)?))
    }
}

fn each_file(files: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    files.file_groups.iter().flat_map(FileGroup::iter)
}

/// DataFusion encodes a scan without some of its options, and a worker would then misread the files.
fn check_files(files: &FileScanConfig) -> Result<()> {
    let source = &files.file_source;
    let obstacles = [
        (
            ["memory:", "stdin:"].iter().any(|scheme| files.object_store_url.as_str().starts_with(scheme)),
            "a file in memory",
        ),
        (files.file_compression_type.is_compressed(), "a compressed CSV or JSON file"),
        (
            source.downcast_ref::<CsvSource>().is_some_and(|csv| csv.terminator().is_some()),
            "a CSV file with a terminator",
        ),
        (is_json_array(files), "a JSON file that is one array"),
        (source.file_type() == "arrow_stream", "an Arrow stream"),
        (!["arrow", "csv", "json", "parquet"].contains(&source.file_type()), "a file of this format"),
        (
            files.expr_adapter_factory.is_some() || each_file(files).any(|file| !file.extensions.is_empty()),
            "a customised scan",
        ),
    ];
    match obstacles.into_iter().find(|(applies, _)| *applies) {
        Some((_, what)) => not_impl_err!("{what} cannot be read by a worker"),
        None => Ok(()),
    }
}

/// `JsonSource` does not tell its mode, but only for arrays does it refuse to open part of a file. Nothing is read.
fn is_json_array(files: &FileScanConfig) -> bool {
    let refuses_a_part = |file: &PartitionedFile| {
        let opener = files.file_source.with_batch_size(1).create_file_opener(Arc::new(InMemory::new()), files, 0);
        opener.and_then(|opener| opener.open(file.clone().with_range(0, 1))).is_err()
    };
    files.file_source.is::<JsonSource>() && each_file(files).next().is_some_and(refuses_a_part)
}

/// Just `count` groups. Unlike datafusion-distributed's own, they cut no file that can only be read whole.
fn file_groups(files: &FileScanConfig, count: usize) -> Result<Vec<FileGroup>> {
    let cut = files.repartitioned(count, 0, files.output_ordering.first().cloned())?;
    let mut groups = match cut.as_ref().and_then(|cut| cut.downcast_ref::<FileScanConfig>()) {
        Some(cut) if cut.file_groups.len() <= count => cut.file_groups.clone(),
        _ if files.output_ordering.is_empty() => FileGroup::new(each_file(files).cloned().collect()).split_files(count),
        _ => files.file_groups.clone(),
    };
    groups.resize(count, FileGroup::default());
    Ok(groups)
}

/// One task's rows of each batch.
fn rows_of(table: &MemorySourceConfig, task: usize, tasks: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let share = |batch: &RecordBatch| {
        let [start, end] = [task, task + 1].map(|task| batch.num_rows() * task / tasks);
        batch.slice(start, end - start)
    };
    let partitions: Vec<Vec<_>> =
        table.partitions().iter().map(|batches| batches.iter().map(share).collect()).collect();
    Ok(MemorySourceConfig::try_new_exec(&partitions, table.original_schema(), table.projection().clone())?)
}

/// The most tasks that any table under `plan` is worth.
pub(crate) fn most_tasks(plan: &Arc<dyn ExecutionPlan>, config: &SessionConfig) -> usize {
    let here = Scan::of(plan.as_ref()).and_then(|scan| scan.tasks(config));
    plan.children().into_iter().map(|child| most_tasks(child, config)).chain(here).max().unwrap_or(1)
}
