//! The settings that the shell's session starts with.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::prelude::SessionConfig;
use datafusion_cli::object_storage::{StdinCarriesCommands, is_stdin_location};

use crate::args::Args;

/// Settings that suit a terminal, each unless its environment variable is set.
const DEFAULTS: [(&str, &str); 3] = [
    ("datafusion.sql_parser.collect_spans", "true"),
    ("datafusion.explain.format", "tree"),
    ("datafusion.format.null", "NULL"),
];

pub fn of(args: &Args) -> Result<SessionConfig> {
    let mut options = ConfigOptions::from_env()?;
    let is_in_environment = |key: &str| std::env::var_os(key.to_uppercase().replace('.', "_")).is_some();
    DEFAULTS.iter().filter(|(key, _)| !is_in_environment(key)).try_for_each(|(key, value)| options.set(key, value))?;
    if let Some(rows) = args.batch_size {
        options.set("datafusion.execution.batch_size", &rows.to_string())?;
    }
    let mut config = SessionConfig::from(options);
    if args.is_interactive() || args.file.iter().any(|file| is_stdin_location(&file.to_string_lossy())) {
        config.set_extension(Arc::new(StdinCarriesCommands));
    }
    Ok(config)
}
