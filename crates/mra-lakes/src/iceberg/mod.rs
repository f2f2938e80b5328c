//! Iceberg tables, by `iceberg`, without a catalog.

mod deletes;
mod metadata;
mod storage;
mod types;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use iceberg::TableIdent;
use iceberg::expr::{Predicate, Reference};
use iceberg::scan::FileScanTask;
use iceberg::spec::{
    DataFileFormat, NameMapping, PartitionField, PrimitiveType, SchemaRef, TableMetadata, Transform, Type,
};
use iceberg::table::StaticTable;
use mra_files::{Call, Files, Place, Reader};

use crate::columns::Column;
use crate::conditions::{Comparison, Condition};
use crate::table::{LakeTable, unreadable};
use crate::version::{DataFile, Version, object};
use deletes::Deletes;
use metadata::Found;
use storage::Storage;

#[derive(Debug)]
pub(crate) struct ReadIceberg;

#[async_trait]
impl Reader for ReadIceberg {
    fn name(&self) -> &'static str {
        "read_iceberg"
    }

    fn options(&self) -> &'static [&'static str] {
        &["snapshot"]
    }

    async fn table(&self, files: &Files, call: &Call) -> Result<Arc<dyn TableProvider>> {
        let (name, snapshot) = (format!("the Iceberg table '{}'", call.source), call.number("snapshot")?);
        let place = files.place(&call.source).await.map_err(mra_files::of_file)?;
        let version = async { Iceberg::new(&place, metadata::find(&place).await?, snapshot).await };
        let version = version.await.map_err(|error| unreadable(&name, error))?;
        Ok(LakeTable::provider(name, place, Arc::new(version)))
    }
}

fn failed(error: iceberg::Error) -> DataFusionError {
    match std::error::Error::source(&error) {
        Some(cause) => plan_datafusion_err!("{}: {cause}", error.message()),
        None => plan_datafusion_err!("{}", error.message()),
    }
}

#[derive(Debug)]
struct Iceberg {
    /// What the user named.
    place: Place,
    found: Found,
    storage: Storage,
    metadata: TableMetadata,
    /// The one that was chosen.
    snapshot: Option<i64>,
    /// That snapshot's, or else the table's, which may have changed since its last snapshot.
    schema: SchemaRef,
    mapping: Option<NameMapping>,
    columns: Vec<Column>,
}

impl Iceberg {
    async fn new(place: &Place, found: Found, snapshot: Option<i64>) -> Result<Self> {
        let (metadata, storage) = metadata::read(place, &found).await?;
        let schema = match snapshot.map(|id| metadata.snapshot_by_id(id).ok_or(id)) {
            None => Arc::clone(metadata.current_schema()),
            Some(Ok(snapshot)) => snapshot.schema(&metadata).map_err(failed)?,
            Some(Err(id)) => {
                let last =
                    Vec::from_iter(metadata.history().iter().rev().take(5).map(|own| own.snapshot_id.to_string()));
                return plan_err!("it has no snapshot {id}; its last are {}", last.join(", "));
            }
        };
        if metadata.encryption_keys_iter().len() > 0 {
            return plan_err!("it is encrypted, which is not supported");
        }
        let mapping = metadata.table_properties().default_name_mapping().map_err(failed)?;
        let columns = schema.as_struct().fields().iter().map(|field| types::column(field, mapping.as_ref())).collect();
        Ok(Self { place: place.clone(), found, storage, metadata, snapshot, schema, mapping, columns })
    }

    /// Whether `iceberg` 0.11 rules out only the right files by this column.
    fn can_prune_by(&self, id: i32) -> bool {
        let Some(field) = self.schema.field_by_id(id) else { return false };
        // It takes the bounds from before a column was widened to match nothing. Schemas that have expired could hide that.
        let can_be_wider =
            matches!(*field.field_type, Type::Primitive(PrimitiveType::Long | PrimitiveType::Decimal { .. }));
        let has_all_schemas =
            self.metadata.schemas_iter().all(|own| own.schema_id() < self.metadata.schemas_iter().len() as i32);
        let has_one_type = !self.was_widened(id) && (has_all_schemas || !can_be_wider);
        // The statistics of a file that lacks a column say nothing of its default.
        has_one_type && field.initial_default.is_none() && self.misread_partitions().all(|own| own.source_id != id)
    }

    fn was_widened(&self, id: i32) -> bool {
        let mut types = self.metadata.schemas_iter().filter_map(|schema| Some(&schema.field_by_id(id)?.field_type));
        types.next().is_some_and(|first| types.any(|own| own != first))
    }

    /// A manifest spells a name that Avro does not allow in another way, and `iceberg` 0.11 then reads each value as NULL.
    fn misread_partitions(&self) -> impl Iterator<Item = &PartitionField> {
        let is_allowed = |name: &str| {
            !name.starts_with(char::is_numeric) && name.chars().all(|own| own.is_ascii_alphanumeric() || own == '_')
        };
        self.metadata.partition_specs_iter().flat_map(|spec| spec.fields()).filter(move |own| !is_allowed(&own.name))
    }

    /// `iceberg` takes the names in a predicate from the schema `of_snapshot`, so each column is looked up there by its ID.
    fn predicate(&self, condition: &Condition, of_snapshot: &SchemaRef) -> Option<Predicate> {
        let read = |at: &usize| {
            let id = self.columns[*at].id.filter(|&id| self.can_prune_by(id))?;
            let name = &of_snapshot.field_by_id(id)?.name;
            (of_snapshot.field_id_by_name(name) == Some(id)).then(|| Reference::new(name))
        };
        let simple = |condition: &Condition| match condition {
            Condition::Compare(at, comparison, value) => {
                let (column, value) = (read(at)?, types::datum(value)?);
                Some(match comparison {
                    Comparison::Eq => column.equal_to(value),
                    Comparison::Lt => column.less_than(value),
                    Comparison::LtEq => column.less_than_or_equal_to(value),
                    Comparison::Gt => column.greater_than(value),
                    Comparison::GtEq => column.greater_than_or_equal_to(value),
                })
            }
            Condition::IsNull(at) => Some(read(at)?.is_null()),
            Condition::IsNotNull(at) => Some(read(at)?.is_not_null()),
            _ => None,
        };
        condition.spelt(&simple, [Predicate::and, Predicate::or])
    }

    async fn tasks(&self, condition: &Condition) -> iceberg::Result<Vec<FileScanTask>> {
        let chosen = self.snapshot.and_then(|id| self.metadata.snapshot_by_id(id));
        let Some(snapshot) = chosen.or(self.metadata.current_snapshot()) else { return Ok(Vec::new()) };
        // `iceberg` 0.11 takes a partition's value from before its type was widened as unequal to the same value after.
        let has_deletes =
            snapshot.summary().additional_properties.get("total-delete-files").is_some_and(|own| own != "0");
        let mut partitions = self.metadata.partition_specs_iter().flat_map(|spec| spec.fields());
        if let Some(field) = partitions.find(|own| has_deletes && self.was_widened(own.source_id)) {
            let message =
                format!("delete files are not supported once the type of the partition '{}' has changed", field.name);
            return Err(iceberg::Error::new(iceberg::ErrorKind::FeatureUnsupported, message));
        }
        let (name, files) = (TableIdent::from_strs(["mra", "table"])?, self.storage.file_io());
        let table = StaticTable::from_metadata(self.metadata.clone(), name, files).await?;
        let mut scan = table.scan().snapshot_id(snapshot.snapshot_id()).select_empty();
        if let Some(predicate) = self.predicate(condition, &snapshot.schema(&self.metadata)?) {
            scan = scan.with_filter(predicate);
        }
        let mut tasks: Vec<FileScanTask> = scan.build()?.plan_files().await?.try_collect().await?;
        tasks.sort_by(|a, b| {
            (a.data_sequence_number(), a.data_file_path()).cmp(&(b.data_sequence_number(), b.data_file_path()))
        });
        Ok(tasks)
    }

    fn file(&self, task: &FileScanTask) -> Result<DataFile> {
        if task.data_file_format() != DataFileFormat::Parquet || task.key_metadata().is_some() {
            let what = task.key_metadata().map_or(task.data_file_format().to_string(), |_| "encrypted".into());
            return plan_err!("it has {what} data files, and only plain Parquet is supported");
        }
        let mut file = DataFile::new(object(self.storage.path(task.data_file_path())?, task.file_size_in_bytes()));
        // A file that came from a Hive table lacks the columns that it is partitioned by.
        let partition = task.partition_spec().zip(task.partition());
        for (field, value) in partition.into_iter().flat_map(|(spec, values)| spec.fields().iter().zip(values.iter())) {
            let at = self.columns.iter().position(|column| column.id == Some(field.source_id));
            if let Some((at, value)) = at.zip(value).filter(|_| field.transform == Transform::Identity) {
                file.partition
                    .extend(types::value(value, &self.columns[at].shape.data_type()).map(|value| (at, value)));
            }
        }
        Ok(file)
    }
}

#[async_trait]
impl Version for Iceberg {
    fn columns(&self) -> &[Column] {
        &self.columns
    }

    async fn refreshed(&self) -> Result<Option<Arc<dyn Version>>> {
        let found = metadata::find(&self.place).await?;
        if self.snapshot.is_some() || found == self.found {
            return Ok(None);
        }
        Ok(Some(Arc::new(Self::new(&self.place, found, None).await?)))
    }

    async fn files(&self, state: &SessionState, condition: &Condition) -> Result<Vec<DataFile>> {
        let (mut deletes, mut files) = (Deletes::new(self, state), Vec::new());
        for task in self.tasks(condition).await.map_err(failed)? {
            let mut file = self.file(&task)?;
            deletes.apply(&task, &mut file).await?;
            files.push(file);
        }
        Ok(files)
    }
}
