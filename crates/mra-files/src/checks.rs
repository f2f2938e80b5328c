//! Checks files of text and workbooks in parallel, and remembers each until it changes.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use mra_formats::{Checked, Conventions, Findings, Kind, Options, Origin, Stop, Version};
use parking_lot::Mutex;
use rayon::prelude::*;

use crate::listing::{Entry, unreadable};
use crate::skipping::skipped;

/// Past this much memory, all is forgotten.
const MOST_BYTES: usize = 256 << 20;

type Key = (Origin, Options);
type Found = (Arc<Checked>, Findings);

#[derive(Debug, Default)]
pub(crate) struct Checks(Mutex<Remembered>);

#[derive(Debug, Default)]
struct Remembered {
    files: HashMap<Key, (Version, Arc<Checked>)>,
    bytes: usize,
}

impl Checks {
    /// `table` is the name that the user wrote. The `entries` that have nothing in them are taken out, with a notice,
    /// unless the table has no other file.
    pub fn findings(
        &self,
        table: &str,
        entries: &mut Vec<Entry>,
        has_others: bool,
        options: &Options,
        threads: usize,
        stop: &Stop,
    ) -> Result<(Vec<Found>, Option<String>)> {
        if entries.is_empty() {
            return Ok((Vec::new(), None));
        }
        let failed = |entry: &Entry, error: mra_formats::Error| {
            let advice = if error.names_an_option() { where_options_go(table, entry.kind) } else { String::new() };
            unreadable(&entry.name, format!("{error}{advice}"))
        };
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .map_err(|error| exec_datafusion_err!("{error}"))?;
        let outcomes: Vec<_> =
            pool.install(|| entries.par_iter().map(|entry| self.check(entry, options, stop)).collect());
        let has_others =
            has_others || outcomes.iter().any(|outcome| !outcome.as_ref().is_err_and(|error| error.is_empty()));
        let (mut checked, mut empty) = (Vec::new(), Vec::new());
        for (entry, outcome) in std::mem::take(entries).into_iter().zip(outcomes) {
            match outcome {
                Err(error) if error.is_empty() && has_others => empty.push(entry.relative.display().to_string()),
                outcome => {
                    checked.push(outcome.map_err(|error| failed(&entry, error))?);
                    entries.push(entry);
                }
            }
        }
        let conventions = Conventions::common(&Vec::from_iter(checked.iter().map(|file| file.conventions())));
        let found = |(entry, file): (&Entry, Arc<Checked>)| {
            let findings = file.findings(conventions).map_err(|error| failed(entry, error))?;
            Ok((file, findings))
        };
        Ok((
            entries.iter().zip(checked).map(found).collect::<Result<_>>()?,
            skipped(table, "with nothing in it", empty),
        ))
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
