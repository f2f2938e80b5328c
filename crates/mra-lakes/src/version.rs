//! What a format says of a table.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::execution::SessionState;
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use mra_files::Place;
use roaring::RoaringTreemap;

use crate::columns::Column;
use crate::conditions::Condition;

/// One version of a table.
#[async_trait]
pub(crate) trait Version: Debug + Send + Sync {
    fn columns(&self) -> &[Column];

    /// The table's version now, if no version was chosen and there may be a later one.
    async fn refreshed(&self) -> Result<Option<Arc<dyn Version>>>;

    /// The live files, but for some that have no row for which `condition` holds.
    async fn files(&self, state: &SessionState, condition: &Condition) -> Result<Vec<DataFile>>;
}

/// A file of Parquet.
#[derive(Clone, Debug)]
pub(crate) struct DataFile {
    pub object: ObjectMeta,
    /// The columns that have one value in it, whatever it holds, by their positions.
    pub constants: HashMap<usize, ScalarValue>,
    /// The values of some others, in case it lacks them.
    pub partition: HashMap<usize, ScalarValue>,
    /// The positions of the rows that are deleted.
    pub deleted: RoaringTreemap,
    pub deleted_keys: Vec<Arc<DeletedKeys>>,
}

/// A file whose rows delete those that are equal to them in some columns.
#[derive(Debug, PartialEq)]
pub(crate) struct DeletedKeys {
    pub object: ObjectMeta,
    pub columns: Vec<Column>,
}

impl DataFile {
    pub fn new(object: ObjectMeta) -> Self {
        let (constants, partition, deleted, deleted_keys) = Default::default();
        Self { object, constants, partition, deleted, deleted_keys }
    }
}

/// A file that a table lists. Those never change, so they need no time.
pub(crate) fn object(location: Path, size: u64) -> ObjectMeta {
    ObjectMeta { location, size, last_modified: Default::default(), e_tag: None, version: None }
}

/// The path in the store of `place` that is written in `uri`. A table's log could name any host, so one other than its own is refused.
pub(crate) fn path_in<'a>(place: &Place, uri: &'a str) -> Result<&'a str> {
    let parts = |uri: &'a str| match uri.split_once("://") {
        Some((scheme, rest)) => (scheme, rest.split_once('/').unwrap_or((rest, ""))),
        None => ("file", ("", uri.strip_prefix("file:").unwrap_or(uri))),
    };
    let usual = |scheme: &str| match scheme {
        "s3a" | "s3n" => "s3".to_owned(),
        "gcs" => "gs".to_owned(),
        other => other.to_owned(),
    };
    let ((scheme, (host, path)), own) = (parts(uri), place.store_url.as_str());
    let (own_scheme, own_host) = own.split_once("://").unwrap_or_default();
    match (usual(scheme), host) == (usual(own_scheme), own_host.trim_end_matches('/')) {
        true => Ok(path),
        false => plan_err!("it has a file in another store, '{uri}', which is not supported"),
    }
}
