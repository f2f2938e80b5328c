//! Finds a table's current metadata file. A catalog would name it, and without one it is that of the highest version.

use datafusion::common::{Result, plan_err};
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use futures::TryStreamExt;
use iceberg::spec::TableMetadata;
use mra_files::{Place, iceberg_version};

use super::failed;
use super::storage::Storage;

const FOLDER: &str = "metadata";

/// A metadata file.
#[derive(Debug, PartialEq)]
pub(super) struct Found(ObjectMeta);

/// `place` is the table's folder, or a metadata file itself.
pub(super) async fn find(place: &Place) -> Result<Found> {
    if place.path.filename().is_some_and(|name| name.contains(".json")) {
        return Ok(Found(place.store.head(&place.path).await?));
    }
    let listed: Vec<ObjectMeta> = place.store.list(Some(&place.path.clone().join(FOLDER))).try_collect().await?;
    let numbered = |object: ObjectMeta| Some((iceberg_version(object.location.filename()?)?, object));
    let all = Vec::from_iter(listed.into_iter().filter_map(numbered));
    let Some((last, object)) = all.iter().max_by_key(|(version, _)| *version) else {
        return plan_err!("it has no {FOLDER}/….metadata.json");
    };
    // A commit that lost a race leaves a second file of its version, and a table that was made again a second of version 0.
    for version in [*last, 0] {
        if all.iter().filter(|(own, _)| *own == version).count() > 1 {
            return plan_err!(
                "it has several metadata files of version {version}, so only its catalog knows the current one; \
                 give read_iceberg the path of that file"
            );
        }
    }
    Ok(Found(object.clone()))
}

/// The metadata, and the way to the files that it names.
pub(super) async fn read(place: &Place, Found(object): &Found) -> Result<(TableMetadata, Storage)> {
    let (storage, uri) = (Storage::new(place), format!("{}{}", place.store_url, object.location));
    let metadata = TableMetadata::read_from(&storage.file_io(), uri).await.map_err(failed)?;
    // Its paths are absolute, so those of a table that has been copied lead to the original, or nowhere.
    let written = metadata.location().trim_end_matches('/').to_owned();
    let is_usual = metadata.snapshots().all(|own| own.manifest_list().starts_with(&format!("{written}/{FOLDER}/")));
    let parts = Vec::from_iter(object.location.parts());
    let storage = match &parts[..] {
        [root @ .., folder, _] if is_usual && folder.as_ref() == FOLDER => {
            storage.moved(written, Path::from_iter(root.iter().cloned()))
        }
        _ => storage,
    };
    Ok((metadata, storage))
}
