//! A file format that checks each file as a query is planned. Each table has one of its own.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::config::TableParquetOptions;
use datafusion::common::stats::Precision;
use datafusion::common::{GetExt, Result, Statistics, exec_datafusion_err, plan_err};
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory, FileMeta};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileSinkConfig, FileSource};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::{self, ObjectMeta, ObjectStore, ObjectStoreExt};
use datafusion::physical_expr::{LexOrdering, LexRequirement};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::arrow_file::ArrowFile;
use super::changes::{Originals, is_same_version};
use super::errors::{caught_later, named};
use super::{Plan, parquet_footer};
use crate::fault::{is_of_file, of_file};

type Store = Arc<dyn ObjectStore>;

/// Wraps `factory`, if its format is columnar.
pub(super) fn guard(factory: &mut Arc<dyn FileFormatFactory>) {
    if ["arrow", "avro", "parquet"].contains(&factory.get_ext().as_str()) {
        *factory = Arc::new(Factory(Arc::clone(factory)));
    }
}

#[derive(Debug)]
struct Factory(Arc<dyn FileFormatFactory>);

impl GetExt for Factory {
    fn get_ext(&self) -> String {
        self.0.get_ext()
    }
}

impl FileFormatFactory for Factory {
    fn create(&self, state: &dyn Session, options: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        Ok(GuardedFormat::of(self.0.create(state, options)?))
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        GuardedFormat::of(self.0.default())
    }
}

#[derive(Debug)]
pub(crate) struct GuardedFormat {
    pub inner: Arc<dyn FileFormat>,
    originals: Mutex<Originals>,
}

impl GuardedFormat {
    /// `format` with one guard.
    pub fn of(format: Arc<dyn FileFormat>) -> Arc<Self> {
        (Arc::clone(&format) as Arc<dyn Any + Send + Sync>)
            .downcast()
            .unwrap_or_else(|_| Arc::new(Self { inner: format, originals: Mutex::new(Originals::new()) }))
    }

    /// The schema of a file that the table takes its columns from. The error does not name it.
    pub async fn original_schema(&self, state: &dyn Session, store: &Store, object: &ObjectMeta) -> Result<SchemaRef> {
        let schema = self.schema(state, store, object).await?;
        let mut originals = self.originals.lock();
        originals.is_inferred = true;
        originals.add(object, &schema);
        Ok(schema)
    }

    fn parquet_options(&self) -> Option<&TableParquetOptions> {
        self.inner.downcast_ref().map(ParquetFormat::options)
    }

    /// Runs `read` once the file's footer has been checked.
    pub async fn checked<T>(
        &self,
        state: &dyn Session,
        store: &Store,
        object: &ObjectMeta,
        read: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        caught_later(async {
            if let Some(options) = self.parquet_options() {
                parquet_footer::check(state, store, object, options).await?;
            }
            read.await
        })
        .await
    }

    async fn schema(&self, state: &dyn Session, store: &Store, object: &ObjectMeta) -> Result<SchemaRef> {
        let read = async {
            match self.inner.is::<ArrowFormat>() {
                true => Ok(ArrowFile::open(store, object).await?.schema),
                false => self.inner.infer_schema(state, store, std::slice::from_ref(object)).await,
            }
        };
        self.checked(state, store, object, read).await
    }

    /// Runs `read`, which gives something of the file's footer. A table that declares its columns first meets its files here.
    async fn inferred<T>(
        &self,
        state: &dyn Session,
        store: &Store,
        object: &ObjectMeta,
        read: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = async {
            if self.originals.lock().lacks(object) {
                let schema = self.schema(state, store, object).await?;
                self.originals.lock().add(object, &schema);
            }
            self.checked(state, store, object, read).await
        };
        explained(result.await, state, store, object).await
    }

    /// Fails unless `file` can give the columns that `scan` reads.
    async fn check_file(&self, state: &dyn Session, scan: &FileScanConfig, file: &PartitionedFile) -> Result<()> {
        let (store, object) = (&state.runtime_env().object_store(&scan.object_store_url)?, &file.object_meta);
        // To ask a remote store would take a request for each file.
        if scan.object_store_url == ObjectStoreUrl::local_filesystem() {
            check_listing(state, store, object).await?;
        }
        if self.originals.lock().has(object) {
            return Ok(());
        }
        let now = explained(self.schema(state, store, object).await, state, store, object).await?;
        let (table, originals) = (scan.file_schema(), self.originals.lock());
        // The optimizer drops a test for NULL from a column that can have none, so this holds for those that are not read too.
        let gains_nulls = |&(at, wanted): &(usize, &Arc<Field>)| {
            let nulls = file.statistics.as_ref().and_then(|all| all.column_statistics.get(at)).map(|of| of.null_count);
            let has_nulls = matches!(nulls, Some(Precision::Exact(1..) | Precision::Inexact(1..)));
            !wanted.is_nullable() && has_nulls && now.fields().find(wanted.name()).is_some()
        };
        if let Some((_, field)) = table.fields().iter().enumerate().find(gains_nulls) {
            let (path, name) = (file.path(), field.name());
            return plan_err!("'{path}' has changed: its column {name} now has NULLs; create its view or table again")
                .map_err(of_file);
        }
        let read = scan
            .file_source
            .projection()
            .map_or_else(|| (0..table.fields().len()).collect(), |all| all.column_indices());
        read.iter()
            .filter_map(|&at| table.fields().get(at))
            .try_for_each(|wanted| originals.check(file.path(), &now, wanted))
    }
}

/// Fails if the file is not as it was listed. DataFusion keeps a folder's listing, and by that its files' footers, for good.
async fn check_listing(state: &dyn Session, store: &Store, listed: &ObjectMeta) -> Result<()> {
    match store.head(&listed.location).await {
        Ok(now) if is_same_version(&now, listed) => return Ok(()),
        Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
        Err(other) => return Err(other.into()),
    }
    if let Some(cache) = state.runtime_env().cache_manager.get_list_files_cache() {
        let listings = cache.list_entries();
        listings.keys().filter(|key| listed.location.prefix_matches(&key.path)).for_each(|key| drop(cache.remove(key)));
    }
    plan_err!("'{}' has changed since its folder was listed; run the query again", listed.location).map_err(of_file)
}

/// `result`, with an error that names the file, and says if it has changed.
async fn explained<T>(result: Result<T>, state: &dyn Session, store: &Store, object: &ObjectMeta) -> Result<T> {
    match result {
        Ok(value) => Ok(value),
        Err(error) => match check_listing(state, store, object).await {
            Err(changed) if is_of_file(&changed) => Err(changed),
            _ => Err(named(&object.location, error)),
        },
    }
}

/// The results of `reads` of as many files, in order.
async fn of_each<T>(state: &dyn Session, reads: Vec<BoxFuture<'_, Result<T>>>) -> Result<Vec<T>> {
    stream::iter(reads).buffered(state.config_options().execution.meta_fetch_concurrency.into()).try_collect().await
}

#[async_trait]
impl FileFormat for GuardedFormat {
    fn get_ext(&self) -> String {
        self.inner.get_ext()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        self.inner.get_ext_with_compression(compression)
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        self.inner.compression_type()
    }

    async fn infer_schema(&self, state: &dyn Session, store: &Store, objects: &[ObjectMeta]) -> Result<SchemaRef> {
        let mut objects = Vec::from_iter(objects);
        objects.sort_by_key(|object| &object.location);
        let reads = objects.iter().map(|&object| {
            async move { explained(self.original_schema(state, store, object).await, state, store, object).await }
                .boxed()
        });
        let schemas = of_each(state, reads.collect()).await?;
        let mut files = objects.iter().zip(schemas);
        let merged = files.try_fold(Schema::empty(), |all, (object, schema)| {
            Schema::try_merge([all, Arc::unwrap_or_clone(schema)]).map_err(|error| {
                let file = object.location.filename().unwrap_or_default();
                exec_datafusion_err!("{file} has other columns than the files before it ({error})")
            })
        });
        merged.map(Arc::new)
    }

    async fn infer_stats(
        &self,
        state: &dyn Session,
        store: &Store,
        schema: SchemaRef,
        object: &ObjectMeta,
    ) -> Result<Statistics> {
        self.inferred(state, store, object, self.inner.infer_stats(state, store, schema, object)).await
    }

    async fn infer_ordering(
        &self,
        state: &dyn Session,
        store: &Store,
        schema: SchemaRef,
        object: &ObjectMeta,
    ) -> Result<Option<LexOrdering>> {
        self.inferred(state, store, object, self.inner.infer_ordering(state, store, schema, object)).await
    }

    async fn infer_stats_and_ordering(
        &self,
        state: &dyn Session,
        store: &Store,
        schema: SchemaRef,
        object: &ObjectMeta,
    ) -> Result<FileMeta> {
        self.inferred(state, store, object, self.inner.infer_stats_and_ordering(state, store, schema, object)).await
    }

    async fn create_physical_plan(&self, state: &dyn Session, scan: FileScanConfig) -> Result<Plan> {
        let files = scan.file_groups.iter().flat_map(FileGroup::iter);
        let checks = Vec::from_iter(files.map(|file| self.check_file(state, &scan, file).boxed()));
        of_each(state, checks).await?;
        self.inner.create_physical_plan(state, scan).await
    }

    async fn create_writer_physical_plan(
        &self,
        input: Plan,
        state: &dyn Session,
        sink: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Plan> {
        self.inner.create_writer_physical_plan(input, state, sink, order).await
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        self.inner.file_source(schema)
    }
}
