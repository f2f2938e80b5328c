//! Makes a session: what datafusion-cli sets up, with MRA installed.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::functions::{ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc};
use datafusion_mra::analyst;
use mra_files::Files;

use crate::Engine;
use crate::stores::Stores;

impl Engine {
    /// [`Limits::runtime`](crate::Limits::runtime) makes the `runtime`.
    pub async fn new(config: SessionConfig, runtime: Arc<RuntimeEnv>) -> Result<Self> {
        let context = SessionContext::new_with_config_rt(config.with_information_schema(true), Arc::clone(&runtime));
        analyst::install(&context)?;
        let files = Files::install(&context);
        files.open_stores_with(Arc::new(Stores));
        mra_lakes::install(&files);
        mra_databases::install(&context, &files);
        let listener = files.clone();
        datafusion_mra::on_notice(&context, move |notice| listener.notify(notice));
        context.refresh_catalogs().await?;

        let caches = || Arc::clone(&runtime.cache_manager);
        context.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches())));
        context.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(caches())));
        context.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
        context.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(caches())));
        Ok(Self { context, files, prepared: Arc::default() })
    }
}
