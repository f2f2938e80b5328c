//! Local copies of remote text and workbooks, which are read twice or more and so are fetched once.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::object_store::{self, GetOptions, ObjectMeta};
use futures::TryStreamExt;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::Files;
use crate::listing::unreadable;
use crate::stores::{Place, store_error};

/// A request has a time limit, so a file is fetched in pieces of this size.
const PIECE_BYTES: u64 = 8 << 20;
/// Past this size, the copies that no query is reading are removed.
const MOST_BYTES: u64 = 4 << 30;

/// It is removed when it is dropped.
#[derive(Debug)]
pub(crate) struct LocalCopy {
    pub path: PathBuf,
    object: ObjectMeta,
    _folder: TempDir,
}

/// The session's copies, by URL.
#[derive(Debug, Default)]
pub(crate) struct Copies(Mutex<HashMap<String, Arc<LocalCopy>>>);

impl Files {
    /// A copy of `object` as it is now. That of a link is not kept, since its query may choose the rows.
    pub(crate) async fn copy(
        &self,
        place: &Place,
        object: &ObjectMeta,
        is_link: bool,
        name: &str,
    ) -> Result<Arc<LocalCopy>> {
        let (url, copies) = (format!("{}{}", place.store_url, object.location), &self.0.copies.0);
        let shows_changes = !is_link && (object.e_tag.is_some() || object.last_modified.timestamp() > 0);
        if let Some(copy) = copies.lock().get(&url).filter(|copy| shows_changes && copy.object == *object) {
            return Ok(Arc::clone(copy));
        }
        let disk = Arc::clone(&self.state()?.runtime_env().disk_manager);
        let held: u64 = {
            let mut copies = copies.lock();
            copies.remove(&url);
            let bytes = |copies: &HashMap<_, Arc<LocalCopy>>| copies.values().map(|copy| copy.object.size).sum::<u64>();
            if bytes(&copies) + object.size > MOST_BYTES.min(disk.max_temp_directory_size()) {
                copies.retain(|_, copy| Arc::strong_count(copy) > 1);
            }
            bytes(&copies)
        };
        if held + object.size > disk.max_temp_directory_size() {
            return Err(unreadable(name, "its local copy would pass the limit on disk space"));
        }
        // The folder of spill files is made for the first of them, and is removed however the process ends.
        drop(disk.create_tmp_file("copying a remote file")?);
        let folder = TempDir::new_in(disk.temp_dir_paths().pop().unwrap_or_else(std::env::temp_dir))?;
        // The ending tells the format. The rest of a key need not be a file's name here.
        let own = object.location.filename().unwrap_or_default();
        let endings = own.split('.').skip(1).filter(|part| part.len() < 8 && part.chars().all(char::is_alphanumeric));
        let endings = Vec::from_iter(endings);
        let path = folder.path().join([&["copy"], &endings[endings.len().saturating_sub(2)..]].concat().join("."));
        fetch(place, object, &mut std::fs::File::create(&path)?, name).await?;
        let copy = Arc::new(LocalCopy { path, object: object.clone(), _folder: folder });
        copies.lock().extend(shows_changes.then(|| (url, Arc::clone(&copy))));
        Ok(copy)
    }
}

/// Writes all of one version of `object`, or fails.
async fn fetch(place: &Place, object: &ObjectMeta, file: &mut std::fs::File, name: &str) -> Result<()> {
    let (mut written, mut first_tag, failed) = (0, None, |error| store_error(name, &error));
    while written < object.size {
        let (start, end) = (written, object.size.min(written + PIECE_BYTES));
        let range = (end - start < object.size).then(|| (start..end).into());
        let answer = match place.store.get_opts(&object.location, GetOptions { range, ..GetOptions::default() }).await {
            Err(object_store::Error::NotSupported { .. }) if start == 0 => {
                place.store.get_opts(&object.location, GetOptions::default()).await
            }
            other => other,
        };
        let answer = answer.map_err(failed)?;
        let tag = (answer.meta.e_tag.clone(), answer.meta.last_modified);
        if answer.meta.size != object.size || *first_tag.get_or_insert_with(|| tag.clone()) != tag {
            return Err(unreadable(name, "it has changed while it was read; run the query again"));
        }
        let (end, mut pieces) = (answer.range.end, answer.into_stream());
        while let Some(bytes) = pieces.try_next().await.map_err(failed)? {
            file.write_all(&bytes).map_err(|error| unreadable(name, format!("its local copy failed: {error}")))?;
            written += bytes.len() as u64;
        }
        if written != end || written == start {
            return Err(unreadable(name, format!("the store sent only {written} of its {} bytes", object.size)));
        }
    }
    Ok(())
}
