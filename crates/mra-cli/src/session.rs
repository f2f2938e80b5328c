//! The shell's session: what datafusion-cli sets up, with MRA installed.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, config_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool, MemoryPool, TrackConsumersPool};
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cli::catalog::DynamicObjectStoreCatalog;
use datafusion_cli::functions::{ListFilesCacheFunc, MetadataCacheFunc, ParquetMetadataFunc, StatisticsCacheFunc};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::object_storage::{StdinCarriesCommands, is_stdin_location};
use datafusion_cli::pool_type::PoolType;

use datafusion::logical_expr::LogicalPlan;
use datafusion_mra::analyst;
use mra_files::Files;

use crate::args::{self, Args, Limits};

/// Settings that suit a terminal, each unless its environment variable is set.
const DEFAULTS: [(&str, &str); 3] = [
    ("datafusion.sql_parser.collect_spans", "true"),
    ("datafusion.explain.format", "tree"),
    ("datafusion.format.null", "NULL"),
];

/// A context with MRA, files by path and the analysts' SQL.
#[derive(Clone)]
pub struct Session {
    /// The context.
    pub context: SessionContext,
    /// Its way in for files.
    pub files: Files,
}

impl Session {
    /// `memory_limit` is a size as `--memory-limit` takes it. Settings come from the environment.
    pub async fn new(memory_limit: Option<&str>) -> Result<Self> {
        let limit = memory_limit
            .map(args::bytes)
            .transpose()
            .map_err(|problem| config_datafusion_err!("memory_limit: {problem}"))?;
        let runtime = runtime(&Limits::of_memory(limit), Arc::new(InstrumentedObjectStoreRegistry::new()))?;
        let mut config = SessionConfig::from_env()?.with_information_schema(true);
        // Without a zone, DataFusion drops the offset of a `TIMESTAMPTZ`, and then reads it by the clock of the column that it meets.
        config.options_mut().execution.time_zone.get_or_insert_with(|| "+00:00".into());
        Self::with(config, runtime).await
    }

    pub(crate) async fn of_shell(args: &Args, stores: &Arc<InstrumentedObjectStoreRegistry>) -> Result<Self> {
        Self::with(config(args)?, runtime(&args.limits, Arc::clone(stores) as _)?).await
    }

    async fn with(config: SessionConfig, runtime: Arc<RuntimeEnv>) -> Result<Self> {
        let context = SessionContext::new_with_config_rt(config, Arc::clone(&runtime));
        analyst::install(&context)?;
        let files = Files::install(&context);
        context.refresh_catalogs().await?;
        let catalogs =
            DynamicObjectStoreCatalog::new(Arc::clone(context.state().catalog_list()), context.state_weak_ref());
        context.register_catalog_list(Arc::new(catalogs));

        let caches = || Arc::clone(&runtime.cache_manager);
        context.register_udtf("list_files_cache", Arc::new(ListFilesCacheFunc::new(caches())));
        context.register_udtf("metadata_cache", Arc::new(MetadataCacheFunc::new(caches())));
        context.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));
        context.register_udtf("statistics_cache", Arc::new(StatisticsCacheFunc::new(caches())));
        Ok(Self { context, files })
    }

    /// Plans one statement, and runs nothing.
    pub async fn plan(&self, sql: &str) -> Result<LogicalPlan> {
        analyst::plan(&self.context, sql).await
    }

    /// The message for an error in `sql`, which starts on `line` of the input, with its place underlined.
    pub fn message(&self, error: DataFusionError, sql: &str, line: usize) -> String {
        let error = self.files.explain(error, sql);
        match crate::statements::dialect_named(self.context.copied_config().options().sql_parser.dialect) {
            Ok(dialect) => crate::underline::explain(&error, sql, line, dialect.as_ref()),
            Err(_) => error.strip_backtrace(),
        }
    }
}

fn config(args: &Args) -> Result<SessionConfig> {
    let mut options = ConfigOptions::from_env()?;
    let is_in_environment = |key: &str| std::env::var_os(key.to_uppercase().replace('.', "_")).is_some();
    DEFAULTS.iter().filter(|(key, _)| !is_in_environment(key)).try_for_each(|(key, value)| options.set(key, value))?;
    if let Some(rows) = args.batch_size {
        options.set("datafusion.execution.batch_size", &rows.to_string())?;
    }
    let mut config = SessionConfig::from(options).with_information_schema(true);
    if args.is_interactive() || args.file.iter().any(|file| is_stdin_location(&file.to_string_lossy())) {
        config.set_extension(Arc::new(StdinCarriesCommands));
    }
    Ok(config)
}

pub fn runtime(args: &Limits, stores: Arc<dyn ObjectStoreRegistry>) -> Result<Arc<RuntimeEnv>> {
    let mut builder = RuntimeEnvBuilder::new().with_object_store_registry(stores);
    if let Some(limit) = args.memory_limit {
        builder = builder.with_memory_pool(match args.mem_pool_type {
            PoolType::Fair => tracked(FairSpillPool::new(limit), args.top_memory_consumers),
            PoolType::Greedy => tracked(GreedyMemoryPool::new(limit), args.top_memory_consumers),
        });
    }
    if let Some(limit) = args.disk_limit {
        builder =
            builder.with_disk_manager_builder(DiskManagerBuilder::default().with_max_temp_directory_size(limit as u64));
    }
    builder.build_arc()
}

fn tracked(pool: impl MemoryPool + 'static, listed: usize) -> Arc<dyn MemoryPool> {
    match NonZeroUsize::new(listed) {
        Some(listed) => Arc::new(TrackConsumersPool::new(pool, listed)),
        None => Arc::new(pool),
    }
}
