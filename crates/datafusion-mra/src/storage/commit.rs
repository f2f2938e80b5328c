//! Keeps an interrupted `COPY` of a space or slices from looking whole.
//!
//! When its input fails or is dropped, DataFusion's writer still closes each file, footer and stamp
//! included. So one file is written under another name and then renamed, and a folder holds an
//! empty marker file until all its files are written.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectStore, ObjectStoreExt, PutPayload};

use super::stamp;

/// In the name of a marker, and of a file that is yet to be renamed.
const UNFINISHED: &str = ".mra-unfinished";

/// Whether a `COPY` that has not ended made this file.
pub(crate) fn is_unfinished(file: &Path) -> bool {
    file.filename().is_some_and(|name| name.contains(UNFINISHED))
}

/// Makes the session list the files at `path` again. DataFusion keeps a folder's listing however the folder changes.
pub(crate) fn forget_listings(runtime: &RuntimeEnv, path: &Path) {
    if let Some(cache) = runtime.cache_manager.get_list_files_cache() {
        let overlaps = |listed: &Path| listed.prefix_matches(path) || path.prefix_matches(listed);
        cache.list_entries().keys().filter(|key| overlaps(&key.path)).for_each(|key| drop(cache.remove(key)));
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Commit {
    /// The marker, or the file under its temporary name.
    unfinished: ListingTableUrl,
    /// The name of a single file.
    target: Option<Path>,
}

impl Commit {
    /// For a `COPY` that stores a stamp: the one to run in its place, and what to do around that.
    pub fn of(copy: &CopyTo) -> Result<Option<(CopyTo, Self)>> {
        let extension = copy.file_type.get_ext();
        if stamp::find(copy.input.schema().fields()).is_none() || !["parquet", "arrow"].contains(&extension.as_str()) {
            return Ok(None);
        }
        let (url, id) = (ListingTableUrl::parse(&copy.output_url)?, RandomState::new().hash_one(()));
        let is_one_file = match copy.options.get("single_file_output") {
            Some(given) => given.trim().eq_ignore_ascii_case("true"),
            None => !url.is_collection() && url.file_extension().is_some(),
        };
        let base = url.as_str().trim_end_matches('/');
        let (unfinished, target) = match is_one_file && copy.partition_by.is_empty() {
            true => (format!("{base}.{id:016x}{UNFINISHED}"), Some(url.prefix().clone())),
            // With the extension, it is listed wherever the folder's files are.
            false => (format!("{base}/{id:016x}{UNFINISHED}.{extension}"), None),
        };
        let output_url = if target.is_some() { unfinished.clone() } else { copy.output_url.clone() };
        Ok(Some((
            CopyTo { output_url, ..copy.clone() },
            Self { unfinished: ListingTableUrl::parse(unfinished)?, target },
        )))
    }

    /// Runs `writer` so that nothing looks whole until it has ended well.
    pub async fn write<T>(&self, runtime: &RuntimeEnv, writer: impl Future<Output = Result<T>>) -> Result<T> {
        let written = self.write_unfinished(runtime, writer).await;
        forget_listings(runtime, self.unfinished.prefix());
        written
    }

    async fn write_unfinished<T>(&self, runtime: &RuntimeEnv, writer: impl Future<Output = Result<T>>) -> Result<T> {
        let (store, unfinished) = (runtime.object_store(&self.unfinished)?, self.unfinished.prefix());
        let Some(target) = &self.target else {
            store.put(unfinished, PutPayload::new()).await?;
            let counts = writer.await?;
            store.delete(unfinished).await?;
            return Ok(counts);
        };
        let mut cleanup = DeleteOnDrop(Some((Arc::clone(&store), unfinished.clone())));
        let written = async {
            let counts = writer.await?;
            store.rename(unfinished, target).await?;
            Ok(counts)
        };
        let written = written.await;
        if written.is_err() {
            // There may be no file yet, and the first error is the one to report.
            let _ = store.delete(unfinished).await;
        }
        cleanup.0 = None;
        written
    }
}

/// A file to delete if the stream is dropped.
struct DeleteOnDrop(Option<(Arc<dyn ObjectStore>, Path)>);

impl Drop for DeleteOnDrop {
    fn drop(&mut self) {
        if let (Some((store, file)), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { store.delete(&file).await });
        }
    }
}
