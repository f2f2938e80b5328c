//! Delta tables, by `delta_kernel`. That refuses a table with a reader feature that it does not know.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::object_store::path::Path;
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::engine::arrow_conversion::scalar::extract_primitive_scalar;
use delta_kernel::expressions::{Expression, Predicate};
use delta_kernel::scan::state::ScanFile;
use delta_kernel::schema::{self, StructField};
use delta_kernel::table_features::ColumnMappingMode;
use delta_kernel::{Engine, KernelError, Snapshot, SnapshotRef};
use delta_kernel_default_engine::DefaultEngineBuilder;
use delta_kernel_default_engine::executor::tokio::TokioMultiThreadExecutor;
use mra_files::{Call, Files, Place, Reader};
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::columns::{Column, Shape};
use crate::conditions::{Comparison, Condition};
use crate::table::{LakeTable, unreadable};
use crate::version::{DataFile, Version, object, path_in};

#[derive(Debug)]
pub(crate) struct ReadDelta;

#[async_trait]
impl Reader for ReadDelta {
    fn name(&self) -> &'static str {
        "read_delta"
    }

    fn options(&self) -> &'static [&'static str] {
        &["version"]
    }

    async fn table(&self, files: &Files, call: &Call) -> Result<Arc<dyn TableProvider>> {
        let (name, chosen) = (format!("the Delta table '{}'", call.source), call.number("version")?);
        let place = files.place(&call.source).await.map_err(mra_files::of_file)?;
        let url = place.folder_url();
        let read = move |engine: &dyn Engine| {
            let builder = chosen.into_iter().fold(Snapshot::builder_for(&url), |builder, at| builder.at_version(at));
            builder.build(engine).map_err(|error| match chosen.zip(Snapshot::builder_for(&url).build(engine).ok()) {
                Some((chosen, last)) if chosen > last.version() => {
                    plan_datafusion_err!("it has no version {chosen}; its last is {}", last.version())
                }
                _ => failed(error),
            })
        };
        let version =
            with_engine(&place, read).await.and_then(|snapshot| Delta::new(&place, snapshot, chosen.is_some()));
        let version = version.map_err(|error| unreadable(&name, error))?;
        Ok(LakeTable::provider(name, place, Arc::new(version)))
    }
}

fn failed(error: KernelError) -> DataFusionError {
    match error {
        KernelError::Backtraced { source, .. } => failed(*source),
        other => plan_datafusion_err!("{other}"),
    }
}

/// Runs `work`, which blocks, on another thread. A cancelled query does not wait for it.
async fn with_engine<T: Send + 'static>(
    place: &Place,
    work: impl FnOnce(&dyn Engine) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (builder, runtime) = (DefaultEngineBuilder::new(Arc::clone(&place.store)), Handle::current());
    let run = move || match runtime.runtime_flavor() {
        RuntimeFlavor::MultiThread => {
            work(&builder.with_task_executor(Arc::new(TokioMultiThreadExecutor::new(runtime))).build())
        }
        _ => work(&builder.build()),
    };
    tokio::task::spawn_blocking(run).await.map_err(|error| exec_datafusion_err!("its log is damaged: {error}"))?
}

#[derive(Clone, Debug)]
struct Delta {
    place: Place,
    snapshot: SnapshotRef,
    is_chosen: bool,
    columns: Vec<Column>,
}

impl Delta {
    fn new(place: &Place, snapshot: SnapshotRef, is_chosen: bool) -> Result<Self> {
        let mode = snapshot.table_configuration().column_mapping_mode();
        let columns = snapshot.schema().fields().map(|field| column(field, mode)).collect::<Result<_>>()?;
        Ok(Self { place: place.clone(), snapshot, is_chosen, columns })
    }

    fn predicate(&self, condition: &Condition) -> Option<Predicate> {
        let read = |at: &usize| Expression::column([&self.columns[*at].name]);
        let simple = |condition: &Condition| match condition {
            Condition::Compare(at, comparison, value) => {
                let value = value.cast_to(&self.columns[*at].shape.data_type()).ok()?.to_array().ok()?;
                let value = Expression::literal(extract_primitive_scalar(&value, 0).ok()?);
                Some(match comparison {
                    Comparison::Eq => read(at).eq(value),
                    Comparison::Lt => read(at).lt(value),
                    Comparison::LtEq => read(at).le(value),
                    Comparison::Gt => read(at).gt(value),
                    Comparison::GtEq => read(at).ge(value),
                })
            }
            Condition::IsNull(at) => Some(read(at).is_null()),
            Condition::IsNotNull(at) => Some(read(at).is_not_null()),
            _ => None,
        };
        condition.spelt(&simple, [Predicate::and, Predicate::or])
    }

    fn file(&self, engine: &dyn Engine, listed: ScanFile) -> Result<DataFile> {
        let (root, schema) = (self.snapshot.table_root(), self.snapshot.schema());
        let Ok(url) = root.join(&listed.path) else { return plan_err!("its log has a bad path, {}", listed.path) };
        let mut file =
            DataFile::new(object(Path::from_url_path(path_in(&self.place, url.as_str())?)?, listed.size as u64));
        file.deleted.extend(listed.dv_info.get_row_indexes(engine, root).map_err(failed)?.into_iter().flatten());
        for name in self.snapshot.table_configuration().logical_partition_columns() {
            let Some((at, field)) = schema.field_with_index(name) else { continue };
            let value = match (listed.partition_values.get(&self.columns[at].stored_names[0]), field.data_type()) {
                (Some(text), schema::DataType::Primitive(own)) => {
                    let value = own.parse_scalar(text).and_then(|value| value.to_array(1)).map_err(failed)?;
                    ScalarValue::try_from_array(&value, 0)?
                }
                _ => ScalarValue::Null,
            };
            file.constants.insert(at, value);
        }
        Ok(file)
    }
}

fn column(field: &StructField, mode: ColumnMappingMode) -> Result<Column> {
    Ok(Column {
        name: field.name().clone(),
        id: field.column_mapping_id().filter(|_| mode == ColumnMappingMode::Id).map(|id| id as i32),
        stored_names: vec![field.physical_name(mode).into()],
        shape: shape(field.data_type(), mode)?,
        default: None,
    })
}

fn shape(data_type: &schema::DataType, mode: ColumnMappingMode) -> Result<Shape> {
    use schema::DataType::{Array, Map, Primitive, Struct};
    Ok(match data_type {
        Primitive(schema::PrimitiveType::IntervalYearMonth | schema::PrimitiveType::IntervalDayTime) => {
            Shape::Unsupported("an interval".into())
        }
        Primitive(_) => Shape::Plain(TryIntoArrow::<DataType>::try_into_arrow(data_type)?),
        Struct(fields) => Shape::Struct(fields.fields().map(|field| column(field, mode)).collect::<Result<_>>()?),
        Array(list) => Shape::List(Box::new(shape(list.element_type(), mode)?)),
        Map(map) => Shape::Map(Box::new([shape(map.key_type(), mode)?, shape(map.value_type(), mode)?])),
        _ => Shape::Unsupported("the type variant".into()),
    })
}

#[async_trait]
impl Version for Delta {
    fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The log is read afresh, since the table may have been made again from version 0.
    async fn refreshed(&self) -> Result<Option<Arc<dyn Version>>> {
        if self.is_chosen {
            return Ok(None);
        }
        let url = self.snapshot.table_root().clone();
        let snapshot =
            with_engine(&self.place, |engine| Snapshot::builder_for(url).build(engine).map_err(failed)).await?;
        Ok(Some(Arc::new(Self::new(&self.place, snapshot, false)?)))
    }

    async fn files(&self, _: &SessionState, condition: &Condition) -> Result<Vec<DataFile>> {
        let (table, predicate) = (self.clone(), self.predicate(condition).map(Arc::new));
        let list = move |engine: &dyn Engine| {
            let scan = Arc::clone(&table.snapshot).scan_builder().with_predicate(predicate).build().map_err(failed)?;
            let mut listed = Vec::new();
            for batch in scan.scan_metadata(engine).map_err(failed)? {
                listed = batch.and_then(|batch| batch.visit_scan_files(listed, Vec::push)).map_err(failed)?;
            }
            // The log is replayed from its end.
            listed.sort_by(|a, b| (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path)));
            listed.into_iter().map(|file| table.file(engine, file)).collect()
        };
        with_engine(&self.place, list).await
    }
}
