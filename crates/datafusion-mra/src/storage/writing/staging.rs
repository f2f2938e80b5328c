//! An object store whose new files appear only when it is told to commit them.
//!
//! A small file waits in memory, where the writer had it already. A large one is uploaded in parts as it comes, and
//! only the last step waits: on disk that is a rename.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta};
use datafusion::object_store::{ObjectStore, ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload};
use datafusion::object_store::{PutResult, UploadPart};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryFutureExt, stream};
use parking_lot::Mutex;

/// What Hive, and every reader since, takes for NULL in a folder's name.
const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";
/// How many files are committed at once, since each is a request to a remote store.
const CONCURRENCY: usize = 16;

const NOT_YET: PutResult = PutResult { e_tag: None, version: None };

pub(super) fn random_name() -> String {
    format!("{:016x}", RandomState::new().hash_one(()))
}

#[derive(Debug)]
pub(super) struct Staging {
    store: Arc<dyn ObjectStore>,
    null_name: String,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    files: Vec<(Path, Content)>,
    /// The uploads that the writer has begun. It may drop one after it has returned, when the process is ending.
    open: Vec<Upload>,
    /// The store's first error. DataFusion's writers report it as an internal error, or not at all.
    failure: Option<DataFusionError>,
}

impl State {
    fn note(&mut self, path: &Path, error: &object_store::Error) {
        self.failure.get_or_insert_with(|| cannot_write(path, error));
    }
}

#[derive(Debug)]
enum Content {
    Whole(PutPayload, PutOptions),
    Uploaded(Upload),
}

impl Staging {
    pub fn new(store: Arc<dyn ObjectStore>) -> Self {
        Self { store, null_name: format!("null-{}", random_name()), state: Arc::default() }
    }

    /// A partition value that stands for NULL. DataFusion refuses to write Hive's name for that.
    pub fn null_name(&self) -> String {
        self.null_name.clone()
    }

    fn renamed(&self, path: &Path) -> object_store::Result<Path> {
        Ok(Path::parse(path.as_ref().replace(&self.null_name, HIVE_NULL))?)
    }

    /// Commits the files if they have been `written`, and else drops them. Several cannot appear at one stroke, so
    /// `marker` stands beside them meanwhile.
    pub async fn finish(&self, written: Result<u64>, marker: Option<Path>) -> Result<u64> {
        let State { files, open, failure } = std::mem::take(&mut *self.state.lock());
        let rows = match failure.map_or(written, Err) {
            Ok(rows) => rows,
            Err(error) => {
                let uploads = files.into_iter().filter_map(|(_, content)| content.into_upload()).chain(open);
                stream::iter(Vec::from_iter(uploads)).for_each_concurrent(CONCURRENCY, Upload::abort).await;
                return Err(error);
            }
        };
        let marker = marker.filter(|_| files.len() > 1);
        // In a task of its own, it goes on if the query is cancelled now.
        let commit = tokio::spawn(commit(Arc::clone(&self.store), files, marker));
        commit.await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?.map(|()| rows)
    }
}

/// If one file fails, the others are deleted again. That loses nothing, as only a single file replaces another.
async fn commit(store: Arc<dyn ObjectStore>, files: Vec<(Path, Content)>, marker: Option<Path>) -> Result<()> {
    if let Some(marker) = &marker {
        store.put(marker, PutPayload::new()).await.map_err(|error| cannot_write(marker, &error))?;
    }
    let put = |(path, content): (Path, Content)| content.commit(Arc::clone(&store), path).boxed();
    let puts = Vec::from_iter(files.into_iter().map(put));
    let outcomes: Vec<_> = stream::iter(puts).buffer_unordered(CONCURRENCY).collect().await;
    if outcomes.iter().any(Result::is_err) {
        for path in outcomes.iter().flatten() {
            store.delete(path).await?;
        }
    }
    if let Some(marker) = &marker {
        store.delete(marker).await?;
    }
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
}

fn cannot_write(path: &Path, error: &object_store::Error) -> DataFusionError {
    let causes = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    let (kind, cause) = match causes.filter_map(|cause| cause.downcast_ref::<std::io::Error>()).last() {
        Some(cause) => (cause.kind(), cause.to_string()),
        None => (std::io::ErrorKind::Other, error.to_string()),
    };
    std::io::Error::new(kind, format!("cannot write /{path}: {cause}")).into()
}

impl Content {
    async fn commit(self, store: Arc<dyn ObjectStore>, path: Path) -> Result<Path> {
        let put = match self {
            Self::Whole(payload, options) => store.put_opts(&path, payload, options).await,
            Self::Uploaded(upload) => upload.complete().await,
        };
        put.map_err(|error| cannot_write(&path, &error)).map(|_| path)
    }

    fn into_upload(self) -> Option<Upload> {
        if let Self::Uploaded(upload) = self { Some(upload) } else { None }
    }
}

/// An upload that is aborted if it is dropped. A remote store would keep its parts, and charge for them.
#[derive(Debug)]
struct Upload(Option<Box<dyn MultipartUpload>>);

impl Upload {
    async fn complete(mut self) -> object_store::Result<PutResult> {
        let Some(parts) = &mut self.0 else { return Ok(NOT_YET) };
        let put = parts.complete().await?;
        self.0 = None;
        Ok(put)
    }

    async fn abort(mut self) {
        if let Some(mut parts) = self.0.take() {
            // The error that has led here is the one to report.
            let _ = parts.abort().await;
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let (Some(mut parts), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move { parts.abort().await });
        }
    }
}

/// What the writer takes for the upload of a large file.
#[derive(Debug)]
struct StagedUpload {
    path: Path,
    /// Its place among the open uploads.
    at: usize,
    state: Arc<Mutex<State>>,
}

impl StagedUpload {
    fn take(&self) -> Upload {
        Upload(self.state.lock().open.get_mut(self.at).and_then(|upload| upload.0.take()))
    }
}

#[async_trait]
impl MultipartUpload for StagedUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let (path, state) = (self.path.clone(), Arc::clone(&self.state));
        match self.state.lock().open.get_mut(self.at).and_then(|upload| upload.0.as_mut()) {
            Some(parts) => parts.put_part(data).inspect_err(move |error| state.lock().note(&path, error)).boxed(),
            None => {
                let ended = object_store::Error::Generic { store: "staging", source: "the upload has ended".into() };
                std::future::ready(Err(ended)).boxed()
            }
        }
    }

    async fn complete(&mut self) -> object_store::Result<PutResult> {
        let file = (self.path.clone(), Content::Uploaded(self.take()));
        self.state.lock().files.push(file);
        Ok(NOT_YET)
    }

    async fn abort(&mut self) -> object_store::Result<()> {
        self.take().abort().await;
        Ok(())
    }
}

impl fmt::Display for Staging {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.store.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for Staging {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> object_store::Result<PutResult> {
        self.state.lock().files.push((self.renamed(path)?, Content::Whole(payload, options)));
        Ok(NOT_YET)
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        let path = self.renamed(path)?;
        let parts = self
            .store
            .put_multipart_opts(&path, options)
            .await
            .inspect_err(|error| self.state.lock().note(&path, error))?;
        let open = &mut self.state.lock().open;
        open.push(Upload(Some(parts)));
        Ok(Box::new(StagedUpload { path, at: open.len() - 1, state: Arc::clone(&self.state) }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        self.store.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        self.store.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        self.store.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> object_store::Result<ListResult> {
        self.store.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> object_store::Result<()> {
        self.store.copy_opts(from, to, options).await
    }
}
