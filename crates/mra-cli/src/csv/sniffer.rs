//! Makes a table of a file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion_cli::catalog::substitute_tilde;
use mra_csv::{CsvFile, Options};
use parking_lot::Mutex;

use super::stream::Streamed;

/// A smaller file is checked again each time, which is quick and does not rely on the file system's clock.
const REMEMBERED_BYTES: u64 = 1 << 20;

/// The canonical path of a local file. `None` for a folder, a glob, a pipe or a remote URL.
pub fn local_file(name: &str) -> Option<PathBuf> {
    let path = match name.starts_with("file://") {
        true => {
            let url = ListingTableUrl::parse(name).ok()?;
            url.get_url().to_file_path().ok()?
        }
        false => substitute_tilde(name.into()).into(),
    };
    std::fs::canonicalize(path).ok().filter(|path| path.is_file())
}

/// A file's size and time of change, and the options that it was read with.
type Version = (u64, SystemTime, Options);

/// Remembers each large file's form until the file changes.
#[derive(Debug, Default)]
pub struct Sniffer(Mutex<HashMap<PathBuf, (Version, Arc<CsvFile>)>>);

impl Sniffer {
    /// `name` is the path as the user wrote it.
    pub fn table(
        &self,
        name: &str,
        path: &Path,
        options: Options,
        stop: &Arc<AtomicBool>,
    ) -> Result<Arc<dyn TableProvider>> {
        let file = self.sniff(path, options, stop).map_err(|error| {
            let has_advice = error.names_an_option();
            let call = if has_advice { format!(". Options go in read_csv('{name}', …)") } else { String::new() };
            plan_datafusion_err!("cannot read '{name}': {error}{call}")
        })?;
        Ok(match listing(&file) {
            Some(table) => Arc::new(table),
            None => Arc::new(Streamed(file)),
        })
    }

    fn sniff(&self, path: &Path, options: Options, stop: &Arc<AtomicBool>) -> mra_csv::Result<Arc<CsvFile>> {
        let metadata = path.metadata()?;
        let changed = metadata.modified().ok().filter(|_| metadata.len() >= REMEMBERED_BYTES);
        let version = changed.map(|changed| (metadata.len(), changed, options.clone()));
        if let Some((_, file)) = self.0.lock().get(path).filter(|(known, _)| Some(known) == version.as_ref()) {
            return Ok(Arc::clone(file));
        }
        let file = Arc::new(CsvFile::sniff(path, options, stop)?);
        self.0.lock().extend(version.map(|version| (path.into(), (version, Arc::clone(&file)))));
        Ok(file)
    }
}

/// DataFusion's own reader, which splits a file among threads, if it would read this one rightly.
fn listing(file: &CsvFile) -> Option<ListingTable> {
    let plain = file.plain()?;
    let path = file.path().to_str().filter(|path| !path.contains(['*', '?', '[']))?;
    let format = CsvFormat::default().with_delimiter(plain.delimiter).with_has_header(plain.has_header);
    let config = ListingTableConfig::new(ListingTableUrl::parse(path).ok()?)
        .with_listing_options(ListingOptions::new(Arc::new(format)).with_file_extension(""))
        .with_schema(Arc::clone(file.schema()));
    ListingTable::try_new(config).ok()
}
