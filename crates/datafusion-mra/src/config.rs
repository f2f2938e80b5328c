//! The `mra.*` settings.

use std::any::Any;
use std::fmt;
use std::str::FromStr;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{DataFusionError, Result, config_err};
use itertools::Itertools;
use mra_cube::Thresholds;

/// How the region lattice is searched. Every strategy gives the same rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Chosen for each query.
    #[default]
    Auto,
    /// All the regions of one degree before any of the next.
    DegreeFirst,
    /// A region's subregions before its siblings.
    DepthFirst,
    /// Counts every region, and applies the predicates afterwards.
    Optimistic,
    /// Counts and transforms every region.
    Exhaustive,
}

impl Strategy {
    const NAMES: [(Self, &str); 5] = [
        (Self::Auto, "auto"),
        (Self::DegreeFirst, "degree_first"),
        (Self::DepthFirst, "depth_first"),
        (Self::Optimistic, "optimistic"),
        (Self::Exhaustive, "exhaustive"),
    ];

    /// The order of the search, unless that is left to it. `exhaustive` has nothing to prune by, as the rules are off.
    pub(crate) fn order(self) -> Option<mra_cube::Strategy> {
        match self {
            Self::Auto => None,
            Self::DegreeFirst => Some(mra_cube::Strategy::DegreeFirst),
            Self::DepthFirst | Self::Exhaustive => Some(mra_cube::Strategy::DepthFirst),
            Self::Optimistic => Some(mra_cube::Strategy::Optimistic),
        }
    }
}

impl FromStr for Strategy {
    type Err = DataFusionError;

    fn from_str(text: &str) -> Result<Self> {
        match Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text)) {
            Some(&(strategy, _)) => Ok(strategy),
            None => {
                config_err!("mra.strategy is one of {}, not '{text}'", Self::NAMES.map(|(_, name)| name).join(", "))
            }
        }
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Self::NAMES.iter().filter(|(strategy, _)| strategy == self).try_for_each(|(_, name)| f.write_str(name))
    }
}

/// The settings that `SET mra.<name> = …` changes.
///
/// ```
/// use datafusion::prelude::{SessionConfig, SessionContext};
///
/// let mut options = datafusion_mra::MraOptions::default();
/// options.trust_float_ranges = true;
/// let context = SessionContext::new_with_config(SessionConfig::new().with_option_extension(options));
/// datafusion_mra::install(&context);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MraOptions {
    /// How the region lattice is searched.
    pub strategy: Strategy,
    /// A search that evaluates more regions than this fails.
    pub max_regions: u64,
    /// The most threads that a session's searches and transformations work on at once, from 2 up. 0 is eight times `target_partitions`.
    pub max_threads: usize,
    /// Whether a Parquet scan may skip rows by the range of a float column, which leaves NaN out.
    pub trust_float_ranges: bool,
    /// Whether a Parquet file's statistics are used even if they leave out some of its row groups.
    pub trust_partial_statistics: bool,
    /// Whether `COPY` and `INSERT` write all their files or none, and file NULL under Hive's name for it.
    pub atomic_writes: bool,
    /// For tests, which lower the search's thresholds so that small tables take every path. It is listed only once it is set.
    pub(crate) threshold_divisor: usize,
    /// Set on a coordinator, where rows are worth merging before they are gathered. It is no setting.
    pub(crate) has_workers: bool,
    /// Set by `analyst::install`, after which a column of 0 and 1 can be `is_test`. It is no setting.
    pub(crate) takes_flags: bool,
}

impl Default for MraOptions {
    fn default() -> Self {
        Self {
            strategy: Strategy::Auto,
            max_regions: 100_000_000,
            max_threads: 0,
            trust_float_ranges: false,
            trust_partial_statistics: false,
            atomic_writes: true,
            threshold_divisor: 1,
            has_workers: false,
            takes_flags: false,
        }
    }
}

// Written out, because `extensions_options!` lists keys without their prefix, which hides them from `SHOW`.
impl ExtensionOptions for MraOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let flag =
            || value.to_lowercase().parse().or_else(|_| config_err!("mra.{key} is true or false, not '{value}'"));
        match (key, value.parse()) {
            ("trust_float_ranges", _) => self.trust_float_ranges = flag()?,
            ("trust_partial_statistics", _) => self.trust_partial_statistics = flag()?,
            ("atomic_writes", _) => self.atomic_writes = flag()?,
            ("strategy", _) => self.strategy = value.parse()?,
            ("max_regions", Ok(limit)) => self.max_regions = limit,
            ("max_threads", Ok(limit @ (0 | 2..))) => self.max_threads = limit as usize,
            ("max_threads", _) => {
                return config_err!("mra.max_threads is a whole number from 2 up, or 0 for the default, not '{value}'");
            }
            ("threshold_divisor", Ok(divisor)) => self.threshold_divisor = divisor as usize,
            ("max_regions", Err(_)) => {
                return config_err!("mra.max_regions is a whole number from 0 up, not '{value}'");
            }
            _ => {
                return config_err!(
                    "there is no setting mra.{key}; they are {}",
                    self.entries().iter().map(|entry| &entry.key).join(", ")
                );
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |key: &str, value: String, description| ConfigEntry {
            key: format!("mra.{key}"),
            value: Some(value),
            description,
        };
        let mut entries = vec![
            entry(
                "strategy",
                self.strategy.to_string(),
                "How the region lattice is searched. Every strategy gives the same rows.",
            ),
            entry("max_regions", self.max_regions.to_string(), "A search that evaluates more regions than this fails."),
            entry(
                "max_threads",
                self.max_threads.to_string(),
                "The most threads that a session's searches and transformations work on at once. 0 is eight times target_partitions.",
            ),
            entry(
                "trust_float_ranges",
                self.trust_float_ranges.to_string(),
                "Whether a Parquet scan may skip rows by the range of a float column, which leaves NaN out.",
            ),
            entry(
                "trust_partial_statistics",
                self.trust_partial_statistics.to_string(),
                "Whether a Parquet file's statistics are used even if they leave out some of its row groups.",
            ),
            entry(
                "atomic_writes",
                self.atomic_writes.to_string(),
                "Whether COPY and INSERT write all their files or none.",
            ),
        ];
        if self.threshold_divisor != 1 {
            entries.push(entry("threshold_divisor", self.threshold_divisor.to_string(), "For MRA's own tests."));
        }
        entries
    }
}

impl ConfigExtension for MraOptions {
    const PREFIX: &'static str = "mra";
}

impl MraOptions {
    pub(crate) fn of(options: &ConfigOptions) -> Self {
        options.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    /// The sizes at which the search changes its method.
    pub(crate) fn thresholds(&self) -> Thresholds {
        Thresholds::divided_by(self.threshold_divisor)
    }

    /// Another such size, given its `usual` value.
    pub(crate) fn lowered(&self, usual: usize) -> usize {
        usual.div_ceil(self.threshold_divisor.max(1))
    }
}

/// Receives a session's notices.
pub(crate) struct Notices(pub Box<dyn Fn(&str) + Send + Sync>);

impl Notices {
    /// Passes `notice` to the listener of the query's session, if it has one.
    pub fn send(config: &datafusion::prelude::SessionConfig, notice: &str) {
        config.get_extension::<Self>().into_iter().for_each(|listener| (listener.0)(notice));
    }
}
