//! Parquet, Arrow and Avro files, which DataFusion's own readers read.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, ScalarValue, Statistics, plan_datafusion_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl, PartitionedFile,
};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt};
use mra_formats::Kind;

use crate::guarded::{GuardedFormat, reason};
use crate::listing::{Entry, unreadable};
use crate::partitions::{self, Partition};
use crate::stores::url_of;

/// Files of one format and one schema.
#[derive(Debug)]
pub(crate) struct Columnar {
    /// What messages call the first.
    pub name: String,
    kind: Kind,
    store_url: ObjectStoreUrl,
    format: Arc<GuardedFormat>,
    pub schema: SchemaRef,
    pub files: Vec<ColumnarFile>,
}

#[derive(Debug)]
pub(crate) struct ColumnarFile {
    url: ListingTableUrl,
    object: ObjectMeta,
    pub partition: Partition,
}

pub(crate) fn format(kind: Kind, state: &SessionState) -> Result<Arc<GuardedFormat>> {
    let (name, mut options) = (format!("{kind:?}").to_lowercase(), HashMap::new());
    // Spark writes int96, whose dates outside 1677 to 2262 overflow as nanoseconds.
    if kind == Kind::Parquet && state.config_options().execution.parquet.coerce_int96.is_none() {
        options.insert("format.coerce_int96".into(), "us".into());
    }
    let factory =
        state.get_file_format_factory(&name).ok_or_else(|| plan_datafusion_err!("this session cannot read {name}"))?;
    factory.create(state, &options).map(GuardedFormat::of)
}

/// Reads the files' schemas.
pub(crate) async fn groups(entries: Vec<Entry>, state: &SessionState) -> Result<Vec<Columnar>> {
    let open = |entry: Entry| async move {
        let group = async {
            let store_url = entry.object.as_ref().map_or_else(ObjectStoreUrl::local_filesystem, |(url, _)| url.clone());
            let (store, format) = (&state.runtime_env().object_store(&store_url)?, format(entry.kind, state)?);
            let object = match &entry.object {
                Some((_, object)) => object.clone(),
                None => store.head(&Path::from_absolute_path(entry.origin.path.canonicalize()?)?).await?,
            };
            // Parsing the path would take a bracket in it for a glob.
            let url = ListingTableUrl::try_new(url_of(&store_url, &object.location), None)?;
            let schema = format.original_schema(state, store, &object).await?;
            let files = vec![ColumnarFile { url, object, partition: partitions::of(&entry.relative) }];
            Result::<_>::Ok(Columnar { name: entry.name.clone(), kind: entry.kind, store_url, format, schema, files })
        };
        group.await.map_err(|error| match reason(&error) {
            reason if reason.contains("Range request not supported") => unreadable(
                &entry.name,
                format!("{:?} is read in parts, which this server does not serve; download it", entry.kind),
            ),
            reason => unreadable(&entry.name, reason),
        })
    };
    let mut opened = futures::stream::iter(entries)
        .map(open)
        .buffered(state.config_options().execution.meta_fetch_concurrency.into());
    let mut groups: Vec<Columnar> = Vec::new();
    while let Some(file) = opened.try_next().await? {
        match groups.iter_mut().find(|group| group.kind == file.kind && group.schema.fields() == file.schema.fields()) {
            Some(group) => group.files.extend(file.files),
            None => groups.push(file),
        }
    }
    Ok(groups)
}

impl Columnar {
    pub fn listing_table(&self) -> Result<Arc<dyn TableProvider>> {
        let config = ListingTableConfig::new_with_multi_paths(self.files.iter().map(|file| file.url.clone()).collect())
            .with_listing_options(ListingOptions::new(Arc::clone(&self.format) as _).with_file_extension(""))
            .with_schema(Arc::clone(&self.schema));
        Ok(Arc::new(ListingTable::try_new(config)?))
    }

    /// The positions in `projection` count the files' columns, and then those of `keys`.
    pub async fn scan(
        &self,
        state: &dyn Session,
        keys: &[Arc<Field>],
        projection: Vec<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let store = state.runtime_env().object_store(&self.store_url)?;
        let schema = TableSchema::builder(Arc::clone(&self.schema)).with_table_partition_cols(keys.to_vec()).build();
        let mut files = Vec::new();
        for ColumnarFile { object, partition, .. } in &self.files {
            let value =
                |key: &Arc<Field>| ScalarValue::from(partitions::value(partition, key.name())).cast_to(key.data_type());
            let statistics = match state.config().collect_statistics() {
                true => self.format.infer_stats(state, &store, Arc::clone(&self.schema), object).await?,
                false => Statistics::new_unknown(&self.schema),
            };
            let file = PartitionedFile::new_from_meta(object.clone())
                .with_partition_values(keys.iter().map(value).collect::<Result<_>>()?);
            files.push(file.with_statistics(Arc::new(statistics)));
        }
        let statistics = Statistics::try_merge_iter(
            files.iter().filter_map(|file| file.statistics.as_deref()),
            schema.table_schema(),
        )?;
        let config = FileScanConfigBuilder::new(self.store_url.clone(), self.format.file_source(schema))
            .with_file_groups(FileGroup::new(files).split_files(state.config().target_partitions()))
            .with_statistics(statistics)
            .with_projection_indices(Some(projection))?;
        // The files have just been surveyed, and need no check for changes.
        self.format.inner.create_physical_plan(state, config.build()).await
    }
}
