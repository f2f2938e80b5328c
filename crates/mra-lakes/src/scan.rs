//! The plan that reads the live rows of some files.
//!
//! ```text
//! UnionExec                   a branch for each layout and set of equality deletes, of which most tables have one
//!   HashJoinExec: RightAnti   only for equality deletes
//!     ProjectionExec          gives the table's names, and is pushed into the scan
//!       DataSourceExec        the columns that the files lack are its partition columns
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::stats::Precision;
use datafusion::common::{JoinType, NullEquality, Result, ScalarValue, Statistics, plan_datafusion_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::SessionState;
use datafusion::physical_expr::expressions::Column as Read;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use mra_files::{Parquet, Place, deleted_rows_field, deleted_rows_value};

use crate::columns::Column;
use crate::layout::{as_stored, renamed_to, stored_fields};
use crate::version::{DataFile, DeletedKeys};

type Plan = Arc<dyn ExecutionPlan>;

/// A column to read, with its position in the table if it is still there.
pub(crate) type Wanted = (Option<usize>, Column);

/// For each column, how a file stores it. `None` if it has one value there.
type Layout = Vec<Option<Field>>;

pub(crate) struct Scanner<'a> {
    state: &'a SessionState,
    place: &'a Place,
    parquet: Parquet<'a>,
}

/// A file whose footer has been read.
struct Opened {
    file: DataFile,
    rows: u64,
}

/// `items` by their keys, in the order in which those first come.
fn grouped<K: PartialEq, T>(items: impl IntoIterator<Item = (K, T)>) -> Vec<(K, Vec<T>)> {
    let mut groups: Vec<(K, Vec<T>)> = Vec::new();
    for (key, item) in items {
        match groups.iter_mut().rfind(|(known, _)| *known == key) {
            Some((_, group)) => group.push(item),
            None => groups.push((key, vec![item])),
        }
    }
    groups
}

fn stacked(plans: Vec<Plan>, wanted: &[Wanted]) -> Result<Plan> {
    let schema = || Arc::new(Schema::new(Vec::from_iter(wanted.iter().map(|(_, column)| column.field()))));
    if plans.is_empty() { Ok(Arc::new(EmptyExec::new(schema()))) } else { UnionExec::try_new(plans) }
}

fn read(plan: &Plan, at: usize) -> Arc<dyn PhysicalExpr> {
    Arc::new(Read::new(plan.schema().field(at).name(), at))
}

impl<'a> Scanner<'a> {
    pub fn new(state: &'a SessionState, place: &'a Place) -> Result<Self> {
        Ok(Self { state, place, parquet: Parquet::new(state)? })
    }

    /// The `wanted` columns of the rows of `files` that are not deleted. The table has `all` these columns.
    pub async fn live_rows(&self, files: Vec<DataFile>, wanted: &[Wanted], all: &[Column]) -> Result<Plan> {
        let mut plans = Vec::new();
        for (deletes, files) in grouped(files.into_iter().map(|file| (file.deleted_keys.clone(), file))) {
            let mut columns = wanted.to_vec();
            for key in deletes.iter().flat_map(|own| &own.columns) {
                if columns.iter().all(|(_, known)| known.id != key.id) {
                    // It may have been dropped, and its name given to another.
                    let name = format!("__key_{}", columns.len());
                    columns.push((all.iter().position(|own| own.id == key.id), Column { name, ..key.clone() }));
                }
            }
            let mut plan = self.rows(files, &columns).await?;
            for (keys, deletes) in grouped(deletes.iter().map(|own| (&own.columns, own.as_ref()))) {
                plan = self.without(plan, &columns, keys, &deletes).await?;
            }
            if columns.len() > wanted.len() {
                let kept = (0..wanted.len()).map(|at| (read(&plan, at), wanted[at].1.name.clone()));
                plan = Arc::new(ProjectionExec::try_new(Vec::from_iter(kept), plan)?);
            }
            plans.push(plan);
        }
        stacked(plans, wanted)
    }

    /// The rows of `plan`, which has these `columns`, whose `keys` are in none of the `deletes`.
    async fn without(&self, plan: Plan, columns: &[Wanted], keys: &[Column], deletes: &[&DeletedKeys]) -> Result<Plan> {
        let files = deletes.iter().map(|own| DataFile::new(own.object.clone())).collect();
        let deleted = self.rows(files, &Vec::from_iter(keys.iter().map(|key| (None, key.clone())))).await?;
        let pair = |(at, key): (usize, &Column)| {
            Some((read(&deleted, at), read(&plan, columns.iter().position(|(_, own)| own.id == key.id)?)))
        };
        let on = keys.iter().enumerate().filter_map(pair).collect();
        let (mode, nulls) = (PartitionMode::CollectLeft, NullEquality::NullEqualsNull);
        Ok(Arc::new(HashJoinExec::try_new(deleted, plan, on, None, &JoinType::RightAnti, None, mode, nulls, false)?))
    }

    /// The `wanted` columns of `files`, without the rows that are deleted by their positions.
    pub async fn rows(&self, files: Vec<DataFile>, wanted: &[Wanted]) -> Result<Plan> {
        let opening = Vec::from_iter(files.into_iter().map(|file| self.open(file, wanted).boxed()));
        let at_once = self.state.config_options().execution.meta_fetch_concurrency.into();
        let (opened, mut plans): (Vec<_>, _) =
            (stream::iter(opening).buffered(at_once).try_collect().await?, Vec::new());
        for (layout, files) in grouped(opened) {
            plans.push(self.scan(&layout, files, wanted).await?);
        }
        stacked(plans, wanted)
    }

    async fn open(&self, file: DataFile, wanted: &[Wanted]) -> Result<(Layout, Opened)> {
        let footer = self.parquet.footer(&self.place.store, &file.object).await.map_err(|error| {
            plan_datafusion_err!(
                "its file '{}' is missing or unreadable: {}",
                file.object.location,
                error.find_root().message()
            )
        })?;
        let stored = stored_fields(&footer)?;
        let field = |(at, column): &Wanted| match at.is_some_and(|at| file.constants.contains_key(&at)) {
            true => Ok(None),
            false => as_stored(column, &stored),
        };
        let rows = footer.row_groups().iter().map(|group| group.num_rows() as u64).sum();
        Ok((wanted.iter().map(field).collect::<Result<_>>()?, Opened { file, rows }))
    }

    /// A scan of `files`, which have one `layout`.
    async fn scan(&self, layout: &Layout, files: Vec<Opened>, wanted: &[Wanted]) -> Result<Plan> {
        let stored = Schema::new(Vec::from_iter(layout.iter().flatten().cloned()));
        let constant =
            Vec::from_iter(wanted.iter().zip(layout).filter(|(_, field)| field.is_none()).map(|(own, _)| own));
        let has_deletes = files.iter().any(|own| !own.file.deleted.is_empty());
        let key = |(_, column): &&Wanted| match stored.column_with_name(&column.name) {
            Some(_) => Arc::new(column.field().with_name(format!("__constant_{}", column.name))),
            None => Arc::new(column.field()),
        };
        let keys = Vec::from_iter(constant.iter().map(key).chain(has_deletes.then(deleted_rows_field)));
        let partitioned = |Opened { file, rows }: &Opened| {
            let value = |(at, column): &&Wanted| {
                let value =
                    at.and_then(|at| file.constants.get(&at).or(file.partition.get(&at))).or(column.default.as_ref());
                let data_type = column.field().data_type().clone();
                value.map_or_else(|| ScalarValue::try_from(&data_type), |value| value.cast_to(&data_type))
            };
            let values =
                constant.iter().map(value).chain(has_deletes.then(|| deleted_rows_value(&file.deleted, *rows)));
            Ok(PartitionedFile::new_from_meta(file.object.clone())
                .with_partition_values(values.collect::<Result<_>>()?))
        };
        let group = FileGroup::new(files.iter().map(partitioned).collect::<Result<_>>()?);
        let live: u64 = files.iter().map(|own| own.rows - own.file.deleted.len()).sum();

        let (mut of_files, mut of_keys) = (0.., stored.fields().len()..);
        let places = layout.iter().filter_map(|field| if field.is_some() { of_files.next() } else { of_keys.next() });
        let schema = TableSchema::builder(Arc::new(stored)).with_table_partition_cols(keys).build();
        let statistics = Statistics::new_unknown(schema.table_schema()).with_num_rows(Precision::Exact(live as usize));
        let config = FileScanConfigBuilder::new(self.place.store_url.clone(), self.parquet.source(schema))
            .with_file_groups(group.split_files(self.state.config().target_partitions()))
            .with_statistics(statistics)
            .with_projection_indices(Some(places.collect()))?;
        self.named(self.parquet.scan(config.build()).await?, wanted)
    }

    /// `scan`, with the table's names for its columns and for the fields in them.
    fn named(&self, scan: Plan, wanted: &[Wanted]) -> Result<Plan> {
        let (schema, fields) = (scan.schema(), Vec::from_iter(wanted.iter().map(|(_, column)| column.field())));
        if schema.fields().iter().map(AsRef::as_ref).eq(&fields) {
            return Ok(scan);
        }
        let column = |(at, field): (usize, &Field)| {
            let mut value = read(&scan, at);
            if schema.field(at).data_type() != field.data_type() {
                let (function, options) =
                    (renamed_to(field.data_type().clone()), Arc::clone(self.state.config_options()));
                value = Arc::new(ScalarFunctionExpr::try_new(function, vec![value], &schema, options)?);
            }
            Ok((value, field.name().clone()))
        };
        let columns: Vec<_> = fields.iter().enumerate().map(column).collect::<Result<_>>()?;
        Ok(Arc::new(ProjectionExec::try_new(columns, scan)?))
    }
}
