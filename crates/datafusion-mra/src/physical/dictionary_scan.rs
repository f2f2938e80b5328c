//! Has a Parquet scan hand over text columns as the dictionaries that its files hold, so that no row's text is hashed.
//!
//! Whether that pays is in the files' footers, so it is decided when the operator starts, and not in the plan. The new scan
//! reports to the metrics of the old one. The dictionaries pass through any filters and projections that only hand them on.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::CachedParquetFileReaderFactory;
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfig, FileSource, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::object_store::path::Path;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_expr::projection::{ProjectionExpr, ProjectionExprs};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::run::Run;
use super::unary::Base;

type Plan = Arc<dyn ExecutionPlan>;

/// With more files than this, the scan does not wait for all their footers.
const MOST_FILES: usize = 256;

/// The share of a column's rows that must be dictionary-encoded. The reader hashes the others, slowly.
const LEAST_ENCODED: f64 = 0.95;

/// `run`, with an input in which some of the `wanted` columns may have become dictionaries.
pub(crate) async fn with_dictionaries(wanted: &[&str], run: &Run) -> Arc<Run> {
    // Where a footer cannot be read, the scan itself says why.
    let input = rewritten(&run.input, wanted, run).await.ok().flatten().unwrap_or_else(|| Arc::clone(&run.input));
    Arc::new(Run { input, ..run.clone() })
}

/// The same for an operator that runs each partition by itself. They must all read one scan, since its partitions share a
/// queue of files.
pub(crate) async fn with_shared_dictionaries(wanted: &[&str], base: &Base, run: &Run) -> Arc<Run> {
    let rewrite = async || Arc::clone(&with_dictionaries(wanted, run).await.input);
    Arc::new(Run { input: Arc::clone(base.rewritten_input.get_or_init(rewrite).await), ..run.clone() })
}

/// `plan` with some of its `wanted` columns as dictionaries, if that pays.
async fn rewritten(plan: &Plan, wanted: &[&str], run: &Run) -> Result<Option<Plan>> {
    let is_read =
        |name: &str, expr: &Arc<dyn PhysicalExpr>| collect_columns(expr).iter().any(|read| read.name() == name);
    if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        let wanted = wanted.iter().copied().filter(|name| !is_read(name, filter.predicate())).collect_vec();
        let Some(input) = Box::pin(rewritten(filter.input(), &wanted, run)).await? else { return Ok(None) };
        // To join small batches, Arrow would copy their one dictionary for each of them.
        let unjoined = replace_children_if_necessary(Arc::new(filter.with_batch_size(2)?), vec![input])?;
        return Ok(Some(unjoined));
    }
    let Some(projection) = plan.downcast_ref::<ProjectionExec>() else {
        return rewritten_scan(plan, wanted, run).await;
    };
    let hands_on = |output: &&ProjectionExpr| output.expr.is::<Column>() && wanted.contains(&output.alias.as_str());
    let (handed_on, others): (Vec<_>, Vec<_>) = projection.expr().iter().partition(hands_on);
    let sources = handed_on.iter().filter_map(|output| output.expr.downcast_ref().map(Column::name));
    let wanted = sources.filter(|name| others.iter().all(|other| !is_read(name, &other.expr))).collect_vec();
    let input = Box::pin(rewritten(projection.input(), &wanted, run)).await?;
    input.map(|input| Ok(Arc::new(ProjectionExec::try_new(projection.expr().to_vec(), input)?) as Plan)).transpose()
}

/// The parts of `plan`, if it is a scan of Parquet files.
pub(crate) fn parquet_scan(plan: &Arc<dyn ExecutionPlan>) -> Option<(&FileScanConfig, &ParquetSource)> {
    plan.downcast_ref::<DataSourceExec>()?.downcast_to_file_source()
}

async fn rewritten_scan(plan: &Plan, wanted: &[&str], run: &Run) -> Result<Option<Plan>> {
    // The source may wrap DataFusion's, as that of `mra-files` does.
    let scan =
        plan.downcast_ref::<DataSourceExec>().and_then(|exec| exec.data_source().downcast_ref::<FileScanConfig>());
    let Some(scan) = scan.filter(|scan| scan.file_source.file_type() == "parquet") else { return Ok(None) };
    let source = scan.file_source.as_ref();
    let candidates = candidates(scan, source, wanted);
    let files = scan.file_groups.iter().flat_map(FileGroup::iter).unique_by(|file| file.path()).cloned().collect_vec();
    let is_customised = scan.expr_adapter_factory.is_some() || files.iter().any(|file| file.arrow_schema.is_some());
    let pays_to_look = !candidates.is_empty() && !is_customised && files.len() <= MOST_FILES;
    let Some(factory) = reader_factory(scan, run)?.filter(|_| pays_to_look) else { return Ok(None) };
    let footers = footers(factory.as_ref(), files, run).await?;

    let rows: i64 = footers.values().map(|footer| footer.metadata().file_metadata().num_rows()).sum();
    let is_encoded = |(_, name): &(String, String)| {
        footers.values().map(|footer| encoded_rows(footer, name)).sum::<i64>() as f64 >= LEAST_ENCODED * rows as f64
    };
    let (outputs, names): (Vec<_>, Vec<_>) = candidates.into_iter().filter(is_encoded).unzip();
    if outputs.is_empty() || (rows as usize) < run.options().thresholds().scan_rows {
        return Ok(None);
    }
    let Some(file_source) = source.try_pushdown_projection(&casts(&plan.schema(), &outputs))? else {
        return Ok(None);
    };
    let file = |file: &PartitionedFile| file.clone().with_arrow_schema(retyped(footers[file.path()].schema(), &names));
    let mut scan = scan.clone();
    scan.file_groups = scan.file_groups.iter().map(|group| group.iter().map(file).collect()).collect();
    scan.file_source = file_source;
    scan.expr_adapter_factory = Some(Arc::new(AdapterFactory));
    run.counter("dictionary_columns").add(outputs.len());
    Ok(Some(DataSourceExec::from_data_source(scan)))
}

/// The scan's own, or for a wrapped source the one that DataFusion gives a table.
fn reader_factory(scan: &FileScanConfig, run: &Run) -> Result<Option<Arc<dyn ParquetFileReaderFactory>>> {
    if let Some(source) = scan.file_source.downcast_ref::<ParquetSource>() {
        return Ok(source.parquet_file_reader_factory().cloned());
    }
    let runtime = run.context.runtime_env();
    let (store, cache) =
        (runtime.object_store(&scan.object_store_url)?, runtime.cache_manager.get_file_metadata_cache());
    Ok(Some(Arc::new(CachedParquetFileReaderFactory::new(store, cache))))
}

/// Planning has usually left these in the session's cache.
async fn footers(
    factory: &dyn ParquetFileReaderFactory,
    files: Vec<PartitionedFile>,
    run: &Run,
) -> Result<HashMap<Path, ArrowReaderMetadata>> {
    let options = &run.context.session_config().options().execution;
    let footer = |file: PartitionedFile| async move {
        let (path, metrics) = (file.path().clone(), ExecutionPlanMetricsSet::new());
        let mut reader: Box<dyn AsyncFileReader> =
            factory.create_reader(0, file, options.parquet.metadata_size_hint, &metrics)?;
        Ok((path, ArrowReaderMetadata::load_async(&mut reader, ArrowReaderOptions::new()).await?))
    };
    stream::iter(files).map(footer).buffer_unordered(options.meta_fetch_concurrency.into()).try_collect().await
}

/// A file's schema, with dictionaries for the text columns that have these `names`.
fn retyped(schema: &Schema, names: &[String]) -> SchemaRef {
    let field = |field: &FieldRef| match names.contains(field.name()) && field.data_type().is_string() {
        true => Arc::new(field.as_ref().clone().with_data_type(dictionary())),
        false => Arc::clone(field),
    };
    Arc::new(Schema::new_with_metadata(schema.fields().iter().map(field).collect_vec(), schema.metadata().clone()))
}

/// All the columns of `schema`, with those that have these `names` cast to dictionaries.
fn casts(schema: &Schema, names: &[String]) -> ProjectionExprs {
    ProjectionExprs::new(schema.fields().iter().enumerate().map(|(position, field)| {
        let column: Arc<dyn PhysicalExpr> = Arc::new(Column::new(field.name(), position));
        let is_cast = names.contains(field.name());
        ProjectionExpr::new(
            if is_cast { Arc::new(CastExpr::new(column, dictionary(), None)) } else { column },
            field.name(),
        )
    }))
}

fn dictionary() -> DataType {
    DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8))
}

/// Those of the `wanted` outputs that are text straight from the files, each with its name there. A column that the scan's
/// predicate reads keeps its type, so that its statistics still prune.
fn candidates(scan: &FileScanConfig, source: &dyn FileSource, wanted: &[&str]) -> Vec<(String, String)> {
    let filtered = source.filter().iter().flat_map(collect_columns).collect_vec();
    let candidate = |output: &ProjectionExpr| {
        let name = output.expr.downcast_ref::<Column>()?.name();
        let is_text = scan.file_schema().field_with_name(name).ok()?.data_type().is_string();
        (is_text && wanted.contains(&output.alias.as_str()) && filtered.iter().all(|column| column.name() != name))
            .then(|| (output.alias.clone(), name.to_string()))
    };
    source.projection().into_iter().flat_map(ProjectionExprs::iter).filter_map(candidate).collect()
}

/// How many of a file's rows have the text column `name` as keys into a dictionary.
fn encoded_rows(footer: &ArrowReaderMetadata, name: &str) -> i64 {
    let is_encoded = |chunk: &ColumnChunkMetaData| {
        // Only the first list leaves out the encoding of the dictionary itself.
        let used = chunk.page_encoding_stats_mask().unwrap_or(chunk.encodings_mask());
        let is_key = |encoding: Encoding| matches!(encoding, Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY);
        // Polars writes only the second, and so always has PLAIN. Plain text takes four bytes for its length alone.
        let is_too_small_for_plain = chunk.uncompressed_size() < 4 * chunk.num_values();
        let has_only_keys =
            !used.is_set(Encoding::PLAIN) || (chunk.page_encoding_stats_mask().is_none() && is_too_small_for_plain);
        chunk.column_path().parts() == [name] && used.encodings().any(is_key) && has_only_keys
    };
    let is_text = footer.schema().field_with_name(name).is_ok_and(|field| field.data_type().is_string());
    let groups =
        footer.metadata().row_groups().iter().filter(|group| is_text && group.columns().iter().any(is_encoded));
    groups.map(|group| group.num_rows()).sum()
}

#[derive(Debug)]
struct AdapterFactory;

impl PhysicalExprAdapterFactory for AdapterFactory {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        Ok(Arc::new(Adapter { usual: DefaultPhysicalExprAdapterFactory.create(table, Arc::clone(&file))?, file }))
    }
}

/// DataFusion's adapter would cast a file's dictionary to the table's text, and that back to a dictionary.
#[derive(Debug)]
struct Adapter {
    usual: Arc<dyn PhysicalExprAdapter>,
    file: SchemaRef,
}

impl PhysicalExprAdapter for Adapter {
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let cast = expr.downcast_ref::<CastExpr>().filter(|cast| *cast.cast_type() == dictionary());
        let found = cast.and_then(|cast| self.file.column_with_name(cast.expr().downcast_ref::<Column>()?.name()));
        match found.filter(|(_, field)| *field.data_type() == dictionary()) {
            Some((position, field)) => Ok(Arc::new(Column::new(field.name(), position))),
            None => self.usual.rewrite(expr),
        }
    }
}
