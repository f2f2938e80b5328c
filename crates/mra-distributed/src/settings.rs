//! The `cluster.*` settings, and how a session's other settings reach its workers.

use std::any::Any;
use std::num::NonZeroUsize;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_datafusion_err, config_err};
use http::HeaderMap;
use url::form_urlencoded;

const HEADER: &str = "mra-settings";
/// A worker has its own number of cores.
const THREADS: &str = "datafusion.execution.target_partitions";

#[derive(Clone, Copy, Debug)]
pub(crate) struct ClusterOptions {
    pub rows_per_task: usize,
}

impl Default for ClusterOptions {
    fn default() -> Self {
        Self { rows_per_task: 1_000_000 }
    }
}

impl ClusterOptions {
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get::<Self>().copied().unwrap_or_default()
    }
}

impl ConfigExtension for ClusterOptions {
    const PREFIX: &'static str = "cluster";
}

// Written out, because `extensions_options!` lists keys without their prefix, which hides them from `SHOW`.
impl ExtensionOptions for ClusterOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(*self)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match (key, value.parse::<NonZeroUsize>()) {
            ("rows_per_task", Ok(rows)) => self.rows_per_task = rows.get(),
            ("rows_per_task", Err(_)) => {
                return config_err!("cluster.rows_per_task is a whole number from 1 up, not '{value}'");
            }
            _ => return config_err!("there is no setting cluster.{key}; the only one is cluster.rows_per_task"),
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        vec![ConfigEntry {
            key: "cluster.rows_per_task".into(),
            value: Some(self.rows_per_task.to_string()),
            description: "A table gets a worker for each time it has this many rows. A query that needs only one stays local.",
        }]
    }
}

/// Adds the settings that a worker needs: MRA's, and DataFusion's where they are not the defaults.
pub(crate) fn write(options: &ConfigOptions, headers: &mut HeaderMap) -> Result<()> {
    let defaults = ConfigOptions::default().entries();
    let is_needed = |entry: &ConfigEntry| match defaults.iter().find(|default| default.key == entry.key) {
        Some(default) => default.value != entry.value && entry.key != THREADS,
        None => entry.key.starts_with("mra."),
    };
    let pairs = options.entries().into_iter().filter(is_needed).filter_map(|entry| Some((entry.key, entry.value?)));
    let text = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    headers.insert(
        HEADER,
        text.try_into().map_err(|error| config_datafusion_err!("the settings cannot be sent: {error}"))?,
    );
    Ok(())
}

/// What [`write()`] added, as keys and values.
pub(crate) fn read(headers: &HeaderMap) -> Vec<(String, String)> {
    headers.get(HEADER).iter().flat_map(|text| form_urlencoded::parse(text.as_bytes()).into_owned()).collect()
}
