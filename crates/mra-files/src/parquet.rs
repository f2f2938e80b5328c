//! The guarded Parquet reader, for tables that list their own files.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::{FileScanConfig, FileSource};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::SessionState;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::ExecutionPlan;
use mra_formats::Kind;

use crate::columnar;
use crate::guarded::{GuardedFormat, RULE_NAME};

/// A session's reader of Parquet.
pub struct Parquet<'a> {
    state: &'a SessionState,
    format: Arc<GuardedFormat>,
}

impl<'a> Parquet<'a> {
    /// Fails if the session has lost its guard, without which deleted rows would be read.
    pub fn new(state: &'a SessionState) -> Result<Self> {
        if !state.physical_optimizers().iter().any(|rule| rule.name() == RULE_NAME) {
            return plan_err!(
                "this session lacks the physical rule {RULE_NAME}; call Files::install after setting the rules"
            );
        }
        Ok(Self { state, format: columnar::format(Kind::Parquet, state)? })
    }

    /// A file's footer, which has been checked and is left in the session's cache.
    pub async fn footer(&self, store: &Arc<dyn ObjectStore>, object: &ObjectMeta) -> Result<Arc<ParquetMetaData>> {
        let cache = self.state.runtime_env().cache_manager.get_file_metadata_cache();
        let footer = DFParquetMetadata::new(store.as_ref(), object).with_file_metadata_cache(Some(cache));
        self.format.checked(self.state, store, object, footer.fetch_metadata()).await
    }

    /// The source of a scan.
    pub fn source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        self.format.file_source(schema)
    }

    /// A scan of files whose footers have just been read.
    pub async fn scan(&self, config: FileScanConfig) -> Result<Arc<dyn ExecutionPlan>> {
        self.format.inner.create_physical_plan(self.state, config).await
    }
}
