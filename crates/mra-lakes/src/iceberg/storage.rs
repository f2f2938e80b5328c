//! Lets `iceberg` read through the session's object store.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectStore, ObjectStoreExt};
use futures::stream::BoxStream;
use iceberg::io::{self, FileIO, FileIOBuilder, FileMetadata, FileRead, FileWrite, InputFile, OutputFile};
use iceberg::{Error, ErrorKind, Result};
use mra_files::Place;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::version::path_in;

#[derive(Clone, Debug)]
pub(super) struct Storage {
    place: Place,
    /// The table's location as its paths start with it, and where it is.
    moved: Option<(String, Path)>,
}

impl Storage {
    pub fn new(place: &Place) -> Self {
        Self { place: place.clone(), moved: None }
    }

    pub fn moved(self, from: String, to: Path) -> Self {
        Self { moved: Some((from + "/", to)), ..self }
    }

    pub fn file_io(&self) -> FileIO {
        FileIOBuilder::new(Arc::new(self.clone())).build()
    }

    /// Iceberg's paths look like URLs, but a `%` in one is a part of the name.
    pub fn path(&self, uri: &str) -> datafusion::common::Result<Path> {
        let moved = self.moved.as_ref().and_then(|(from, to)| Some(format!("{to}/{}", uri.strip_prefix(from)?)));
        Ok(Path::parse(moved.as_deref().map_or_else(|| path_in(&self.place, uri), Ok)?)?)
    }

    fn file(&self, uri: &str) -> Result<File> {
        let path = self.path(uri).map_err(|error| Error::new(ErrorKind::DataInvalid, error.message()))?;
        Ok(File(Arc::clone(&self.place.store), path))
    }
}

struct File(Arc<dyn ObjectStore>, Path);

fn unread(error: datafusion::object_store::Error) -> Error {
    Error::new(ErrorKind::Unexpected, error.to_string())
}

fn refused<T>() -> Result<T> {
    Err(Error::new(ErrorKind::FeatureUnsupported, "tables are only read"))
}

#[async_trait]
impl FileRead for File {
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.0.get_range(&self.1, range).await.map_err(unread)
    }
}

#[async_trait]
#[typetag::serde(name = "mra")]
impl io::Storage for Storage {
    async fn exists(&self, path: &str) -> Result<bool> {
        Ok(self.metadata(path).await.is_ok())
    }

    async fn metadata(&self, path: &str) -> Result<FileMetadata> {
        let File(store, path) = self.file(path)?;
        Ok(FileMetadata { size: store.head(&path).await.map_err(unread)?.size })
    }

    async fn read(&self, path: &str) -> Result<Bytes> {
        let File(store, path) = self.file(path)?;
        store.get(&path).await.map_err(unread)?.bytes().await.map_err(unread)
    }

    async fn reader(&self, path: &str) -> Result<Box<dyn FileRead>> {
        Ok(Box::new(self.file(path)?))
    }

    fn new_input(&self, path: &str) -> Result<InputFile> {
        Ok(InputFile::new(Arc::new(self.clone()), path.into()))
    }

    async fn write(&self, _: &str, _: Bytes) -> Result<()> {
        refused()
    }

    async fn writer(&self, _: &str) -> Result<Box<dyn FileWrite>> {
        refused()
    }

    async fn delete(&self, _: &str) -> Result<()> {
        refused()
    }

    async fn delete_prefix(&self, _: &str) -> Result<()> {
        refused()
    }

    async fn delete_stream(&self, _: BoxStream<'static, String>) -> Result<()> {
        refused()
    }

    fn new_output(&self, _: &str) -> Result<OutputFile> {
        refused()
    }
}

#[typetag::serde(name = "mra")]
impl io::StorageFactory for Storage {
    fn build(&self, _: &io::StorageConfig) -> Result<Arc<dyn io::Storage>> {
        Ok(Arc::new(self.clone()))
    }
}

// Both traits demand these, though only a `FileIO` that is sent to another process needs them.
impl Serialize for Storage {
    fn serialize<S: Serializer>(&self, _: S) -> std::result::Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("a session's store cannot leave its process"))
    }
}

impl<'a> Deserialize<'a> for Storage {
    fn deserialize<D: Deserializer<'a>>(_: D) -> std::result::Result<Self, D::Error> {
        Err(serde::de::Error::custom("a session's store cannot leave its process"))
    }
}
