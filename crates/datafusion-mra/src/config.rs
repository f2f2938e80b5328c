//! The `mra.*` settings.

use std::fmt;
use std::str::FromStr;

use datafusion::common::config::{ConfigExtension, ConfigField, ConfigOptions, Visit};
use datafusion::common::{DataFusionError, Result, config_err, extensions_options};

/// How the region lattice is searched. Every strategy gives the same rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Strategy {
    #[default]
    Auto,
    Exhaustive,
}

impl Strategy {
    const NAMES: [(Self, &str); 2] = [(Self::Auto, "auto"), (Self::Exhaustive, "exhaustive")];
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

impl ConfigField for Strategy {
    fn visit<V: Visit>(&self, visitor: &mut V, key: &str, description: &'static str) {
        visitor.some(key, self, description);
    }

    fn set(&mut self, _key: &str, value: &str) -> Result<()> {
        *self = value.parse()?;
        Ok(())
    }
}

extensions_options! {
    /// Set with `SET mra.<name> = …`.
    pub(crate) struct MraOptions {
        /// How the region lattice is searched. `exhaustive` prunes nothing.
        pub strategy: Strategy, default = Strategy::Auto
        /// A search that evaluates more regions than this fails.
        pub max_regions: u64, default = 100_000_000
    }
}

impl ConfigExtension for MraOptions {
    const PREFIX: &'static str = "mra";
}

impl MraOptions {
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get::<Self>().cloned().unwrap_or_default()
    }
}
