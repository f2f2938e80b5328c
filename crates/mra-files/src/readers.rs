//! Functions such as `read_delta`, which other crates add.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::sql::sqlparser::ast::FunctionArg;

use crate::{Files, options};

/// A function that gives a table, and takes a path or a URI and then options by name.
#[async_trait]
pub trait Reader: Debug + Send + Sync {
    /// Its name, in lower case.
    fn name(&self) -> &'static str;

    /// The names of its options.
    fn options(&self) -> &'static [&'static str];

    /// The table. Planning waits for it, and drops it if the query is cancelled.
    async fn table(&self, files: &Files, call: &Call) -> Result<Arc<dyn TableProvider>>;
}

/// The arguments of a [`Reader`].
#[derive(Clone, Default)]
pub struct Call {
    /// The first.
    pub source: String,
    options: BTreeMap<String, String>,
}

impl Call {
    pub(crate) fn of(source: &str) -> Self {
        Self { source: source.into(), ..Self::default() }
    }

    pub(crate) fn parse(reader: &dyn Reader, arguments: &[FunctionArg]) -> Result<Self> {
        let known = reader.options().join(", ");
        let parsed = || {
            let (source, named) = options::split(arguments, "a path or a URI in single quotes first", &known)?;
            let option = |(name, value): (String, _)| match reader.options().contains(&name.as_str()) {
                true => options::text_or_number(value)
                    .map_err(|problem| format!("{name}: {problem}"))
                    .map(|text| (name, text)),
                false => Err(format!("there is no option {name}; the options are {known}")),
            };
            Ok::<_, String>(Self { source, options: named.into_iter().map(option).collect::<Result<_, _>>()? })
        };
        parsed().or_else(|problem| plan_err!("{}: {problem}", reader.name()))
    }

    /// An option's text.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.options.get(name).map(String::as_str)
    }

    /// An option that is a whole number.
    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse =
            |text: &str| text.parse().map_err(|_| plan_datafusion_err!("{name}: expected a whole number, not {text}"));
        self.text(name).map(parse).transpose()
    }
}
