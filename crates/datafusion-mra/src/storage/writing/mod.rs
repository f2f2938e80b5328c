//! Makes a `COPY` or an `INSERT` write all its files or none.
//!
//! When its input fails, DataFusion's writer still closes each file, which puts a valid and partial one in place of
//! what was there. So the writer gets a store that holds its files back (`staging`), and [`AtomicSink`] commits
//! them once it has ended well.

mod null_partitions;
mod staging;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::listing::{ListingTable, ListingTableUrl};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::datasource::source_as_provider;
use datafusion::execution::object_store::DefaultObjectStoreRegistry;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion::object_store::path::Path;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use staging::Staging;

use super::{footer, stamp};

/// In the name of the marker that a folder holds while the files of a space or slices are committed.
const UNFINISHED: &str = ".mra-unfinished";

/// Whether a `COPY` that has not ended made this file.
pub(crate) fn is_unfinished(file: &Path) -> bool {
    file.filename().is_some_and(|name| name.contains(UNFINISHED))
}

/// Makes the session list the files at `path` again. DataFusion keeps a folder's listing however the folder changes.
pub(crate) fn forget_listings(runtime: &RuntimeEnv, path: &Path) {
    if let Some(cache) = runtime.cache_manager.get_list_files_cache() {
        let overlaps = |listed: &Path| listed.prefix_matches(path) || path.prefix_matches(listed);
        cache.list_entries().keys().filter(|key| overlaps(&key.path)).for_each(|key| drop(cache.remove(key)));
    }
}

/// Where a statement writes files.
#[derive(Clone, Debug)]
pub(crate) struct Destination {
    url: ListingTableUrl,
    extension: String,
    partition_by: Vec<String>,
    keeps_partition_columns: bool,
}

impl Destination {
    /// `None` unless `plan` writes one of DataFusion's own formats. A host's writer may need to read what it has written.
    pub fn of(plan: &LogicalPlan, options: &ConfigOptions) -> Result<Option<Self>> {
        let keeps_partition_columns = options.execution.keep_partition_by_columns;
        let destination = match plan {
            LogicalPlan::Analyze(analyze) => return Self::of(&analyze.input, options),
            LogicalPlan::Copy(copy) => Some(Self {
                url: ListingTableUrl::parse(&copy.output_url)?,
                extension: copy.file_type.get_ext(),
                partition_by: copy.partition_by.clone(),
                keeps_partition_columns: (copy.options.get("execution.keep_partition_by_columns"))
                    .map_or(keeps_partition_columns, |given| given.trim() == "true"),
            }),
            LogicalPlan::Dml(DmlStatement { target, op: WriteOp::Insert(_), .. }) => {
                source_as_provider(target).ok().and_then(|table| {
                    let table = table.downcast_ref::<ListingTable>()?;
                    Some(Self {
                        url: table.table_paths().first()?.clone(),
                        extension: table.options().format.get_ext(),
                        partition_by: table
                            .options()
                            .table_partition_cols
                            .iter()
                            .map(|(name, _)| name.clone())
                            .collect(),
                        keeps_partition_columns,
                    })
                })
            }
            _ => None,
        };
        Ok(destination.filter(|found| ["arrow", "csv", "json", "parquet"].contains(&found.extension.as_str())))
    }

    /// `writer`, the statement's plan, with an [`AtomicSink`].
    pub fn written_atomically(self, writer: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let wrap = |node: Arc<dyn ExecutionPlan>| {
            let Some(exec) = node.downcast_ref::<DataSinkExec>() else { return Ok(Transformed::no(node)) };
            let sink = Arc::new(AtomicSink { writer: exec.clone(), destination: self.clone() });
            let exec = DataSinkExec::new(Arc::clone(exec.input()), sink, exec.sort_order().clone());
            Ok(Transformed::complete(Arc::new(exec) as _))
        };
        Ok(writer.transform_down(wrap)?.data)
    }
}

/// Refuses an `INSERT` into a space or slices in Parquet. Its file would have no stamp, and spoil the folder.
pub(crate) fn check_insert(plan: &LogicalPlan, state: &SessionState) -> Result<()> {
    let LogicalPlan::Dml(DmlStatement { table_name, target, op: WriteOp::Insert(_), .. }) = plan else { return Ok(()) };
    if footer::candidate(target).is_some() && stamp::find(target.schema().fields()).is_none() {
        let table = LogicalPlanBuilder::scan(table_name.clone(), Arc::clone(target), None)?.build()?;
        if stamp::find(footer::restore(table, &|| Ok(state.clone()))?.schema().fields()).is_some() {
            return plan_err!("{table_name} is a stored space or slices in Parquet; add to its folder with COPY");
        }
    }
    Ok(())
}

#[derive(Debug)]
struct AtomicSink {
    /// It holds DataFusion's sink, which it lends but does not share.
    writer: DataSinkExec,
    destination: Destination,
}

impl AtomicSink {
    /// With the extension, a marker is listed wherever the folder's files are.
    fn marker(&self) -> Option<Path> {
        let Destination { url, extension, .. } = &self.destination;
        let name = format!("{}{UNFINISHED}.{extension}", staging::random_name());
        stamp::find(self.schema().fields()).map(|_| url.prefix().clone().join(name))
    }
}

impl DisplayAs for AtomicSink {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.writer.sink().fmt_as(format, f)
    }
}

#[async_trait]
impl DataSink for AtomicSink {
    fn metrics(&self) -> Option<MetricsSet> {
        self.writer.sink().metrics()
    }

    fn schema(&self) -> &SchemaRef {
        self.writer.sink().schema()
    }

    async fn write_all(&self, rows: SendableRecordBatchStream, context: &Arc<TaskContext>) -> Result<u64> {
        let (url, runtime) = (&self.destination.url, context.runtime_env());
        let staging = Arc::new(Staging::new(runtime.object_store(url)?));
        let stores = DefaultObjectStoreRegistry::new();
        stores.register_store(url.as_ref(), Arc::clone(&staging) as _);
        let mut staged = RuntimeEnv::clone(&runtime);
        staged.object_store_registry = Arc::new(stores);
        let context = TaskContext::default().with_session_config(context.session_config().clone());
        let rows = null_partitions::named(rows, &self.destination, staging.null_name());
        let written = self.writer.sink().write_all(rows, &Arc::new(context.with_runtime(Arc::new(staged)))).await;
        let committed = staging.finish(written, self.marker()).await;
        forget_listings(&runtime, url.prefix());
        committed
    }
}
