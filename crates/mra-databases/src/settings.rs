//! The `database.*` settings.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_err};

#[derive(Clone, Copy, Debug)]
pub(crate) struct DatabaseOptions {
    pushdown: bool,
}

impl Default for DatabaseOptions {
    fn default() -> Self {
        Self { pushdown: true }
    }
}

pub(crate) fn pushes_down(options: &ConfigOptions) -> bool {
    options.extensions.get::<DatabaseOptions>().is_none_or(|options| options.pushdown)
}

impl ConfigExtension for DatabaseOptions {
    const PREFIX: &'static str = "database";
}

// Written out, because `extensions_options!` lists keys without their prefix, which hides them from `SHOW`.
impl ExtensionOptions for DatabaseOptions {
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
        match (key, value.to_lowercase().parse()) {
            ("pushdown", Ok(is_on)) => self.pushdown = is_on,
            ("pushdown", Err(_)) => return config_err!("database.pushdown is true or false, not '{value}'"),
            _ => return config_err!("there is no setting database.{key}; the only one is database.pushdown"),
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        vec![ConfigEntry {
            key: "database.pushdown".into(),
            value: Some(self.pushdown.to_string()),
            description: "Whether a database filters its rows and adds them up. If not, it only picks the columns.",
        }]
    }
}
