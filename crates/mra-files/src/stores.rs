//! The object store and the path in it that a name stands for.

use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStore};
use url::{Position, Url};

use crate::Files;
use crate::listing::{local_path, unreadable};

/// Opens the stores that a session has not registered.
#[async_trait]
pub trait OpenStore: Debug + Send + Sync {
    /// The store at the scheme and host of `url`, which has no path. Any query goes with each request.
    async fn open(&self, url: &Url) -> Result<Arc<dyn ObjectStore>>;
}

/// A file or a folder in a store, which may be the local file system.
#[derive(Clone, Debug)]
pub struct Place {
    /// What the session knows the store by.
    pub store_url: ObjectStoreUrl,
    /// The store.
    pub store: Arc<dyn ObjectStore>,
    /// Where it is there.
    pub path: Path,
}

impl Place {
    /// Its URL as a folder, which ends in a slash.
    pub fn folder_url(&self) -> Url {
        let mut url = url_of(&self.store_url, &self.path);
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().push("");
        }
        url
    }
}

pub(crate) fn url_of(store: &ObjectStoreUrl, path: &Path) -> Url {
    let mut url: Url = AsRef::<Url>::as_ref(store).clone();
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().extend(path.parts());
    }
    url
}

pub(crate) fn is_remote(name: &str) -> bool {
    name.contains("://") && !name.starts_with("file://")
}

/// A remote name's scheme and host, its path as it is written, and the query of a link. Elsewhere `?` is a wildcard.
pub(crate) fn split(name: &str) -> (&str, &str, Option<&str>) {
    let (name, query) = match name.split_once('?').filter(|_| name.starts_with("http")) {
        Some((name, query)) => (name, Some(query)),
        None => (name, None),
    };
    let host = name.find("://").map_or(0, |at| at + 3);
    let (store, path) = name.split_at(name[host..].find('/').map_or(name.len(), |slash| host + slash));
    (store, path.trim_start_matches('/'), query)
}

/// A store's error, for the file or folder that the user calls `name`.
pub fn store_error(name: &str, error: &object_store::Error) -> DataFusionError {
    use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |&cause| cause.source());
    let (text, last) = (error.to_string(), causes.by_ref().last().map(ToString::to_string).unwrap_or_default());
    match error {
        NotFound { .. } => unreadable(name, "there is no such file"),
        _ if text.contains("NoSuchBucket") => unreadable(name, "there is no such bucket"),
        _ if last.contains("URL scheme is not allowed") => {
            unreadable(name, "its endpoint has no TLS; set AWS_ALLOW_HTTP=true if that is meant")
        }
        // A listing's refusal is of no kind of its own.
        _ if matches!(error, PermissionDenied { .. } | Unauthenticated { .. }) || text.contains("403 Forbidden") => {
            unreadable(name, format!("the store denies access; check the credentials ({text})"))
        }
        _ if text.contains(&last) => unreadable(name, text),
        _ => unreadable(name, format!("{text}: {last}")),
    }
}

impl Files {
    /// The place of a path or a URL, with its store opened. A local one must exist.
    #[doc(hidden)]
    pub async fn place(&self, name: &str) -> Result<Place> {
        let runtime = Arc::clone(self.state()?.runtime_env());
        if !is_remote(name) {
            let path = local_path(name).ok_or_else(|| unreadable(name, "it is no path"))?;
            let path = path.canonicalize().map_err(|error| unreadable(name, error))?;
            let (store_url, path) = (ObjectStoreUrl::local_filesystem(), Path::from_absolute_path(path)?);
            return Ok(Place { store: runtime.object_store(&store_url)?, store_url, path });
        }
        let (store, path, query) = split(name);
        let mut url = Url::parse(store).map_err(|error| unreadable(name, error))?;
        let store_url = ObjectStoreUrl::parse(&url[..Position::BeforePath])?;
        let opener = self.0.opener.lock().clone();
        let store = match (runtime.object_store(&store_url), opener) {
            (Ok(store), _) if query.is_none() => store,
            (_, None) => return Err(plan_datafusion_err!("no object store is registered for '{name}'")),
            (_, Some(opener)) => {
                url.set_query(query);
                let store = opener.open(&url).await.map_err(|error| unreadable(name, error.message()))?;
                if query.is_none() {
                    runtime.register_object_store(&url, Arc::clone(&store));
                }
                store
            }
        };
        Ok(Place { store_url, store, path: Path::from_url_path(path).map_err(|error| unreadable(name, error))? })
    }
}
