//! The files that a URL names, as a path, a folder or a glob.

use std::path::{Path as Relative, PathBuf};
use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectMeta, ObjectStoreExt};
use futures::{StreamExt, TryStreamExt, stream};
use mra_formats::{Kind, Origin};

use crate::Files;
use crate::lakes::{Lake, MOST_NAMES};
use crate::listing::{Entry, Location, Root, WILDCARDS, unreadable};
use crate::stores::{Place, split, store_error};

/// So many files are opened at once.
const AT_ONCE: usize = 8;

#[derive(Clone, Debug)]
pub(crate) struct Remote {
    files: Files,
    place: Place,
    pub is_file: bool,
    /// Whether its URL has a query, so that the session's store for its host cannot read it.
    is_link: bool,
}

/// The file at `place`, or `None` if there is none.
async fn file(place: &Place) -> object_store::Result<Option<ObjectMeta>> {
    let found = match is_on_the_web(place) {
        _ if place.path.is_root() => return Ok(None),
        // A signed link allows no HEAD.
        true => place.store.get(&place.path).await.map(|answer| answer.meta),
        false => place.store.head(&place.path).await,
    };
    match found {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}

fn is_on_the_web(place: &Place) -> bool {
    place.store_url.as_str().starts_with("http")
}

/// `name` is a file, the members of an archive, a glob or else a folder.
pub(crate) async fn locate(files: &Files, name: &str) -> Result<Location> {
    let (store, path, query) = split(name);
    let parts = Vec::from_iter(path.split('/').filter(|part| !part.is_empty()));
    let at = async |count: usize, is_file: bool| {
        let shown = Vec::from_iter([store].into_iter().chain(parts[..count].iter().copied())).join("/");
        let place = files.place(&query.map_or(shown.clone(), |query| format!("{shown}?{query}"))).await?;
        let pattern = (count < parts.len()).then(|| parts[count..].join("/"));
        let remote = Remote { files: files.clone(), place, is_file, is_link: query.is_some() };
        Result::<_>::Ok((remote, shown, pattern))
    };
    let located = |(remote, shown, pattern): (Remote, String, _)| Location {
        root: Root::Remote(Arc::new(remote)),
        shown: shown.into(),
        pattern,
    };
    let plain = parts.iter().take_while(|part| !part.contains('*')).count();
    let archive = parts[..plain].iter().position(|part| Kind::named(part) == Some(Kind::Archive)).map(|at| at + 1);
    let whole = Some(plain).filter(|&count| count == parts.len() && !path.ends_with('/') && archive != Some(count));
    for count in archive.into_iter().chain(whole) {
        let candidate = at(count, true).await?;
        match file(&candidate.0.place).await {
            Ok(Some(_)) => return Ok(located(candidate)),
            Ok(None) if is_on_the_web(&candidate.0.place) => return plan_err!("'{}' was not found", candidate.1),
            // One who may list only a folder is not told that it is no file.
            Err(object_store::Error::PermissionDenied { .. }) if Kind::named(path).is_none() => {}
            Ok(None) => {}
            Err(error) => return Err(store_error(&candidate.1, &error)),
        }
    }
    at(parts.iter().take_while(|part| !part.contains(WILDCARDS)).count(), false).await.map(located)
}

impl Remote {
    /// Every file under it, in order, by its path from there. A file's own is empty.
    pub async fn list(&self, name: &str) -> Result<Vec<(PathBuf, ObjectMeta)>> {
        let Place { store, path, .. } = &self.place;
        let listed = match self.is_file {
            true => file(&self.place).await.map(Vec::from_iter),
            false => store.list(Some(path)).try_collect().await,
        };
        let mut objects = listed.map_err(|error| match is_on_the_web(&self.place) && !self.is_file {
            true => unreadable(name, format!("the server does not list this folder by WebDAV; name a file ({error})")),
            false => store_error(name, &error),
        })?;
        if objects.is_empty() {
            return plan_err!("'{name}' was not found: there is no such file or folder");
        }
        objects.sort_by(|a, b| a.location.parts().cmp(b.location.parts()));
        let relative = |object: &ObjectMeta| {
            let parts = object.location.prefix_match(path).into_iter().flatten();
            PathBuf::from_iter(parts.map(|part| part.as_ref().to_owned()))
        };
        Ok(objects.into_iter().map(|object| (relative(&object), object)).collect())
    }

    /// The entry of each file, given its name for messages. Those that DataFusion cannot read in place are copied.
    pub async fn entries(&self, found: Vec<(PathBuf, String, ObjectMeta)>) -> Result<Vec<Entry>> {
        let entry = async |(relative, name, object): (PathBuf, String, ObjectMeta)| {
            let Place { store, store_url, .. } = &self.place;
            let kind = match Kind::named(object.location.as_ref()) {
                None if object.size >= 8 => {
                    // A server that gives no ranges cannot serve a columnar file either.
                    store.get_range(&object.location, 0..8).await.ok().and_then(|start| Kind::columnar(&start))
                }
                named => named.filter(|kind| kind.is_columnar()),
            };
            let (kind, path, copy) = match kind {
                Some(kind) => (kind, PathBuf::new(), None),
                None => {
                    let copy = self.files.copy(&self.place, &object, self.is_link, &name).await?;
                    (Kind::of(&copy.path).map_err(|error| unreadable(&name, error))?, copy.path.clone(), Some(copy))
                }
            };
            if kind.is_columnar() && self.is_link {
                return Err(unreadable(&name, format!("{kind:?} is not read from a URL with a query; download it")));
            }
            let object = Some((store_url.clone(), object));
            Ok(Entry { origin: Origin { path, member: None }, name, kind, relative, object, copy })
        };
        let entries = Vec::from_iter(found.into_iter().map(|file| Box::pin(entry(file))));
        stream::iter(entries).buffered(AT_ONCE).try_collect().await
    }

    /// The kind of table that this folder is, if it is one.
    pub async fn lake(&self) -> Option<Lake> {
        if self.is_file { None } else { self.lake_at(&self.place.path).await }
    }

    /// The table that it lies in, with its URL. A folder that may not be listed is taken to be none.
    pub async fn lake_above(&self, shown: &Relative) -> Option<(Lake, PathBuf)> {
        let parts = Vec::from_iter(self.place.path.parts());
        for (count, folder) in (0..parts.len()).rev().zip(shown.ancestors().skip(1)) {
            let lake = self.lake_at(&Path::from_iter(parts[..count].iter().cloned())).await;
            if let Some(lake) = lake.filter(|lake| lake.owns(parts[count].as_ref())) {
                return Some((lake, folder.into()));
            }
        }
        None
    }

    async fn lake_at(&self, folder: &Path) -> Option<Lake> {
        // Few web servers list folders, and each would be asked several times over.
        for lake in Lake::ALL.into_iter().filter(|_| !is_on_the_web(&self.place)) {
            let listed = self.place.store.list(Some(&folder.clone().join(lake.folder()))).take(MOST_NAMES);
            let is_mark = |object: &ObjectMeta| object.location.filename().is_some_and(|name| lake.is_mark(name));
            if listed.try_any(|object| std::future::ready(is_mark(&object))).await.unwrap_or(false) {
                return Some(lake);
            }
        }
        None
    }
}
