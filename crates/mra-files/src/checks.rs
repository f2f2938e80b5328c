//! Checks files of text and workbooks in parallel, and remembers each until it changes.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use mra_formats::{Checked, Conventions, Findings, Kind, Options, Origin, Stop, Version};
use parking_lot::Mutex;
use rayon::prelude::*;

use crate::listing::{Entry, unreadable};

/// Past this much memory, all is forgotten.
const MOST_BYTES: usize = 256 << 20;

type Key = (Origin, Options);

#[derive(Debug, Default)]
pub(crate) struct Checks(Mutex<Remembered>);

#[derive(Debug, Default)]
struct Remembered {
    files: HashMap<Key, (Version, Arc<Checked>)>,
    bytes: usize,
}

impl Checks {
    /// `table` is the name that the user wrote.
    pub fn findings(
        &self,
        table: &str,
        entries: &[Entry],
        options: &Options,
        threads: usize,
        stop: &Stop,
    ) -> Result<Vec<Findings>> {
        if entries.is_empty() {
            return Ok(Vec::new());
        }
        let failed = |entry: &Entry, error: mra_formats::Error| {
            let advice = if error.names_an_option() { where_options_go(table, entry.kind) } else { String::new() };
            unreadable(&entry.name, format!("{error}{advice}"))
        };
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .map_err(|error| exec_datafusion_err!("{error}"))?;
        let check = |entry| self.check(entry, options, stop).map_err(|error| failed(entry, error));
        let checked: Vec<Result<_>> = pool.install(|| entries.par_iter().map(check).collect());
        let checked: Vec<_> = checked.into_iter().collect::<Result<_>>()?;
        let conventions = Conventions::common(&Vec::from_iter(checked.iter().map(|file| file.conventions())));
        entries
            .iter()
            .zip(checked)
            .map(|(entry, file)| file.findings(conventions).map_err(|error| failed(entry, error)))
            .collect()
    }

    fn check(&self, entry: &Entry, options: &Options, stop: &Stop) -> mra_formats::Result<Arc<Checked>> {
        let key = (entry.origin.clone(), options.clone());
        let version = Some(Version::of(&entry.origin.path)?).filter(Version::is_settled);
        if let Some((_, file)) = self.0.lock().files.get(&key).filter(|(known, _)| Some(*known) == version) {
            return Ok(Arc::clone(file));
        }
        let file = Arc::new(Checked::new(entry.origin.clone(), entry.kind, options, stop)?);
        let mut remembered = self.0.lock();
        if remembered.bytes > MOST_BYTES {
            *remembered = Remembered::default();
        }
        remembered.bytes += file.memory();
        remembered.files.extend(version.map(|version| (key, (version, Arc::clone(&file)))));
        Ok(file)
    }
}

pub(crate) fn where_options_go(table: &str, kind: Kind) -> String {
    format!(". Options go in {}('{table}', …)", if kind == Kind::Workbook { "read_xlsx" } else { "read_csv" })
}
