//! `FROM 'sales.csv'`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{Result, exec_datafusion_err};
use mra_csv::Options;

use super::sniffer::{Sniffer, local_file};

const EXTENSIONS: [&str; 4] = [".csv", ".tsv", ".psv", ".txt"];

#[derive(Debug, Default)]
pub struct Files(Arc<Sniffer>);

#[async_trait]
impl UrlTableFactory for Files {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let lower = name.to_lowercase();
        let is_csv = EXTENSIONS.iter().any(|extension| lower.trim_end_matches(".gz").ends_with(extension));
        let Some(path) = is_csv.then(|| local_file(name)).flatten() else { return Ok(None) };
        let guard = StopOnDrop(Arc::default());
        let (sniffer, name, stop) = (Arc::clone(&self.0), name.to_owned(), Arc::clone(&guard.0));
        let table = tokio::task::spawn_blocking(move || sniffer.table(&name, &path, Options::default(), &stop));
        table.await.map_err(|error| exec_datafusion_err!("{error}"))?.map(Some)
    }
}

/// Ends the pass over a file when its query is cancelled.
struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
