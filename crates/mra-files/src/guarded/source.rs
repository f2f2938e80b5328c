//! A scan's source, which reads as the one that it wraps does, but under guard.

use std::fmt::{self, Debug, Formatter};
use std::sync::Arc;
use std::task::Poll;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::DefaultParquetFileReaderFactory;
use datafusion::datasource::physical_plan::{ArrowSource, FileOpener, FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr};
use datafusion::physical_plan::DisplayFormatType;
use datafusion::physical_plan::filter_pushdown::FilterPushdownPropagation;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::proto::ExecutionPlanEncodeCtx;
use datafusion_datasource::morsel::{Morsel, MorselPlan, MorselPlanner, Morselizer};
use datafusion_proto_models::protobuf::PhysicalPlanNode;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::errors::{caught, caught_later, named_in_scan};
use super::parquet_pages::CheckedReaders;
use super::{arrow_scan, deleted_rows, parquet_footer};

type Source = Arc<dyn FileSource>;
type Batches = BoxStream<'static, Result<RecordBatch>>;

/// `None` unless `source` is one of DataFusion's for columnar files.
pub(super) fn guarded(source: &Source) -> Option<Source> {
    let is_avro = source.file_type() == "avro" && !source.is::<Guarded>();
    (source.is::<ParquetSource>() || source.is::<ArrowSource>() || is_avro).then(|| wrapped(Arc::clone(source)))
}

fn wrapped(source: Source) -> Source {
    Arc::new(Guarded(source))
}

struct Guarded(Source);

impl FileSource for Guarded {
    fn create_morselizer(
        &self,
        store: Arc<dyn ObjectStore>,
        scan: &FileScanConfig,
        partition: usize,
    ) -> Result<Box<dyn Morselizer>> {
        let (deleted_rows, mut changed) = (deleted_rows::position(scan), None);
        // Under a LIMIT and in any order, DataFusion 55 picks whole row groups (`prune_by_limit`), and forgets the selection.
        if deleted_rows.is_some() {
            changed.insert(scan.clone()).preserve_order = true;
        }
        let scan = changed.as_ref().unwrap_or(scan);
        let inner = match self.0.downcast_ref::<ParquetSource>() {
            Some(parquet) if !parquet_footer::is_encrypted(parquet.table_parquet_options()) => {
                let usual = || Arc::new(DefaultParquetFileReaderFactory::new(Arc::clone(&store))) as _;
                let readers = CheckedReaders(parquet.parquet_file_reader_factory().cloned().unwrap_or_else(usual));
                let checked = parquet.clone().with_parquet_file_reader_factory(Arc::new(readers));
                checked.create_morselizer(store, scan, partition)?
            }
            None if self.0.is::<ArrowSource>() => Box::new(WholeFiles(arrow_scan::opener(self.0.as_ref(), store)?)),
            _ => self.0.create_morselizer(store, scan, partition)?,
        };
        Ok(Box::new(GuardedMorselizer { inner, deleted_rows }))
    }

    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        scan: &FileScanConfig,
        partition: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        self.0.create_file_opener(store, scan, partition)
    }

    fn table_schema(&self) -> &TableSchema {
        self.0.table_schema()
    }

    fn with_batch_size(&self, rows: usize) -> Source {
        wrapped(self.0.with_batch_size(rows))
    }

    fn filter(&self) -> Option<Arc<dyn PhysicalExpr>> {
        self.0.filter()
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        self.0.projection()
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        self.0.metrics()
    }

    fn file_type(&self) -> &str {
        self.0.file_type()
    }

    fn fmt_extra(&self, format: DisplayFormatType, f: &mut Formatter) -> fmt::Result {
        self.0.fmt_extra(format, f)
    }

    fn supports_repartitioning(&self) -> bool {
        self.0.supports_repartitioning()
    }

    fn repartitioned(
        &self,
        partitions: usize,
        least_size: usize,
        order: Option<LexOrdering>,
        scan: &FileScanConfig,
    ) -> Result<Option<FileScanConfig>> {
        self.0.repartitioned(partitions, least_size, order, scan)
    }

    fn try_pushdown_filters(
        &self,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Source>> {
        let pushed = self.0.try_pushdown_filters(filters, config)?;
        Ok(FilterPushdownPropagation { filters: pushed.filters, updated_node: pushed.updated_node.map(wrapped) })
    }

    fn try_pushdown_projection(&self, projection: &ProjectionExprs) -> Result<Option<Source>> {
        Ok(self.0.try_pushdown_projection(projection)?.map(wrapped))
    }

    fn reorder_files(&self, files: Vec<PartitionedFile>) -> Vec<PartitionedFile> {
        self.0.reorder_files(files)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.0.apply_expressions(visit)
    }

    fn try_to_proto(
        &self,
        scan: &FileScanConfig,
        context: &ExecutionPlanEncodeCtx<'_>,
    ) -> Result<Option<PhysicalPlanNode>> {
        self.0.try_to_proto(scan, context)
    }
}

#[derive(Debug)]
struct GuardedMorselizer {
    inner: Box<dyn Morselizer>,
    /// The position of that partition column.
    deleted_rows: Option<usize>,
}

impl Morselizer for GuardedMorselizer {
    fn plan_file(&self, file: PartitionedFile) -> Result<Box<dyn MorselPlanner>> {
        let path = file.path().clone();
        let file = self.deleted_rows.into_iter().try_fold(file, deleted_rows::selected)?;
        let planner = caught(|| self.inner.plan_file(file)).flatten().map_err(|error| named_in_scan(&path, error))?;
        Ok(Box::new(Step(planner, path)))
    }
}

/// A step in reading the file at a path. So is each step that follows from it.
#[derive(Debug)]
struct Step<T>(T, Path);

impl MorselPlanner for Step<Box<dyn MorselPlanner>> {
    fn plan(self: Box<Self>) -> Result<Option<MorselPlan>> {
        let Self(planner, path) = *self;
        let plan = caught(|| planner.plan()).flatten().map_err(|error| named_in_scan(&path, error))?;
        let Some(mut plan) = plan else { return Ok(None) };
        let morsels = plan.take_morsels().into_iter().map(|morsel| Box::new(Step(morsel, path.clone())) as _);
        let planners = plan.take_ready_planners().into_iter().map(|planner| Box::new(Step(planner, path.clone())) as _);
        let mut guarded = MorselPlan::new().with_morsels(morsels.collect()).with_planners(planners.collect());
        if let Some(pending) = plan.take_pending_planner() {
            guarded.set_pending_planner(async move {
                let planner = caught_later(pending).await.map_err(|error| named_in_scan(&path, error))?;
                Ok(Box::new(Step(planner, path)) as _)
            });
        }
        Ok(Some(guarded))
    }
}

impl Morsel for Step<Box<dyn Morsel>> {
    /// A scan drops a stream at its first error, so one that has panicked is not polled again.
    fn into_stream(self: Box<Self>) -> Batches {
        let (mut batches, path) = (self.0.into_stream(), self.1);
        let caught = stream::poll_fn(move |context| {
            caught(|| batches.poll_next_unpin(context)).unwrap_or_else(|error| Poll::Ready(Some(Err(error))))
        });
        caught.map_err(move |error| named_in_scan(&path, error)).boxed()
    }
}

/// Makes one morsel of each file. DataFusion's own adapter from an opener is private.
struct WholeFiles(Arc<dyn FileOpener>);

struct WholeFile(Batches);

impl Morselizer for WholeFiles {
    fn plan_file(&self, file: PartitionedFile) -> Result<Box<dyn MorselPlanner>> {
        Ok(Box::new(WholeFile(stream::once(self.0.open(file)?).try_flatten().boxed())))
    }
}

impl MorselPlanner for WholeFile {
    fn plan(self: Box<Self>) -> Result<Option<MorselPlan>> {
        Ok(Some(MorselPlan::new().with_morsels(vec![self])))
    }
}

impl Morsel for WholeFile {
    fn into_stream(self: Box<Self>) -> Batches {
        self.0
    }
}

impl Debug for WholeFiles {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("WholeFiles")
    }
}

impl Debug for WholeFile {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("WholeFile")
    }
}
