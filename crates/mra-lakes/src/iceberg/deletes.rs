//! Iceberg's three kinds of delete file: deletion vectors, files of positions, and files of keys.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;
use iceberg::scan::{FileScanTask, FileScanTaskDeleteFile};
use iceberg::spec::{DataContentType, DataFileFormat};
use mra_files::with_guarded_scans;
use roaring::RoaringTreemap;

use super::{Iceberg, types};
use crate::columns::{Column, Shape};
use crate::scan::Scanner;
use crate::version::{DataFile, DeletedKeys, object};

const VECTOR_MAGIC: [u8; 4] = [0xd1, 0xd3, 0x39, 0x64];

/// The delete files of one scan. Many data files may share one, so each is read once.
pub(super) struct Deletes<'a> {
    table: &'a Iceberg,
    state: &'a SessionState,
    /// For each file of positions, those in each data file.
    positions: HashMap<String, HashMap<String, RoaringTreemap>>,
    keys: HashMap<String, Arc<DeletedKeys>>,
}

impl<'a> Deletes<'a> {
    pub fn new(table: &'a Iceberg, state: &'a SessionState) -> Self {
        Self { table, state, positions: HashMap::new(), keys: HashMap::new() }
    }

    /// Tells `file` what the delete files of its `task` take from it.
    pub async fn apply(&mut self, task: &FileScanTask, file: &mut DataFile) -> Result<()> {
        for delete in task.deletes() {
            let (path, object) =
                (&delete.file_path, object(self.table.storage.path(&delete.file_path)?, delete.file_size_in_bytes));
            match (delete.file_type, delete.file_format) {
                (_, DataFileFormat::Puffin) => file.deleted |= self.vector(delete, &object).await?,
                (DataContentType::PositionDeletes, DataFileFormat::Parquet) => {
                    if !self.positions.contains_key(path) {
                        self.positions.insert(path.clone(), self.read_positions(object).await?);
                    }
                    let own = self.positions.get_mut(path).and_then(|all| all.remove(task.data_file_path()));
                    file.deleted |= own.unwrap_or_default();
                }
                (_, DataFileFormat::Parquet) => {
                    // They hold only within their partition.
                    if let Some(field) = self.table.misread_partitions().next() {
                        return plan_err!(
                            "equality deletes are not supported beside a partition named '{}'",
                            field.name
                        );
                    }
                    if !self.keys.contains_key(path) {
                        let columns = delete.equality_ids.iter().flatten().map(|&id| self.key(id));
                        self.keys.insert(
                            path.clone(),
                            Arc::new(DeletedKeys { object, columns: columns.collect::<Result<_>>()? }),
                        );
                    }
                    file.deleted_keys.push(Arc::clone(&self.keys[path]));
                }
                (_, format) => return plan_err!("it has {format} delete files, and only Parquet is supported"),
            }
        }
        file.deleted_keys.sort_by(|a, b| a.object.location.cmp(&b.object.location));
        Ok(())
    }

    /// A column that rows are deleted by, even if it has been dropped since.
    fn key(&self, id: i32) -> Result<Column> {
        let Iceberg { schema, metadata, mapping, .. } = self.table;
        let field = [schema].into_iter().chain(metadata.schemas_iter()).find_map(|own| own.as_struct().field_by_id(id));
        let field =
            field.ok_or_else(|| plan_datafusion_err!("it deletes by a nested field, which is not supported"))?;
        Ok(types::column(field, mapping.as_ref()))
    }

    /// A blob is its length, a magic number, the positions, and a checksum of those two.
    async fn vector(&self, delete: &FileScanTaskDeleteFile, object: &ObjectMeta) -> Result<RoaringTreemap> {
        let damaged = || plan_datafusion_err!("its deletion vector in '{}' is damaged", object.location);
        let [start, length] = [delete.content_offset, delete.content_size_in_bytes].map(|own| u64::try_from(own?).ok());
        let (start, length) = start.zip(length).ok_or_else(damaged)?;
        let blob = self.table.place.store.get_range(&object.location, start..start + length).await?;
        let positions = || {
            let (checked, checksum) = blob.get(4..)?.split_last_chunk()?;
            let is_whole = crc32fast::hash(checked) == u32::from_be_bytes(*checksum);
            RoaringTreemap::deserialize_from(checked.strip_prefix(&VECTOR_MAGIC).filter(|_| is_whole)?).ok()
        };
        positions().ok_or_else(damaged)
    }

    async fn read_positions(&self, object: ObjectMeta) -> Result<HashMap<String, RoaringTreemap>> {
        let wanted = [("file_path", DataType::Utf8), ("pos", DataType::Int64)].map(|(name, data_type)| {
            let (stored_names, shape) = (vec![name.into()], Shape::Plain(data_type));
            (None, Column { name: name.into(), id: None, stored_names, shape, default: None })
        });
        let (damaged, mut all) = (format!("its delete file '{}' is damaged", object.location), HashMap::new());
        let scan = Scanner::new(self.state, &self.table.place)?.rows(vec![DataFile::new(object)], &wanted).await?;
        let mut batches = execute_stream(with_guarded_scans(scan)?, self.state.task_ctx())?;
        while let Some(batch) = batches.try_next().await? {
            for row in batch.column(0).as_string_view().iter().zip(batch.column(1).as_primitive::<Int64Type>()) {
                let (Some(path), Some(position @ 0..)) = row else { return plan_err!("{damaged}") };
                let positions = match all.get_mut(path) {
                    Some(known) => known,
                    None => all.entry(path.to_owned()).or_insert_with(RoaringTreemap::new),
                };
                positions.insert(position as u64);
            }
        }
        Ok(all)
    }
}
