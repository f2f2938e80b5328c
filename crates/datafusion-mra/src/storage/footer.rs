//! Gets a stored value's stamp back from Parquet files, whose reader drops metadata by default,
//! and checks that all the files of a table have the same one.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingTable, ListingTableConfig};
use datafusion::datasource::physical_plan::ParquetSource;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, TableSource};
use futures::TryStreamExt;
use itertools::Itertools;

use super::blocking::block_on;
use super::stamp;
use super::writing::{forget_listings, is_unfinished};
use crate::types::{SCHEMA, origin};

/// The table, if it is of files that may hold stamps, and a format that reads those.
pub(crate) fn candidate(source: &Arc<dyn TableSource>) -> Option<(ListingTable, Arc<dyn FileFormat>)> {
    if source.schema().fields().first()?.name() != SCHEMA {
        return None;
    }
    let table = source_as_provider(source).ok()?.downcast_ref::<ListingTable>()?.clone();
    // A format that wraps DataFusion's is known by its source.
    let file_source = table.options().format.file_source(table.schema().into());
    let format = match file_source.downcast_ref().map(ParquetSource::table_parquet_options) {
        Some(options) => Arc::new(ParquetFormat::default().with_options(options.clone()).with_skip_metadata(false)),
        None => stamp::find(source.schema().fields()).map(|_| Arc::clone(&table.options().format))?,
    };
    Some((table, format))
}

/// `plan` with the stamp back on the table that it reads whole, if there is one to restore.
pub(crate) fn restore(plan: LogicalPlan, state: &dyn Fn() -> Result<SessionState>) -> Result<LogicalPlan> {
    if let LogicalPlan::Union(union) = origin(&plan).plan
        && union.schema.fields().first().is_some_and(|first| first.name() == SCHEMA)
    {
        return with_branches_restored(plan, &state()?);
    }
    let LogicalPlan::TableScan(scan) = origin(&plan).plan else { return Ok(plan) };
    let Some((table, format)) = candidate(&scan.source) else { return Ok(plan) };
    let state = state()?;
    let stamps = block_on(|| stamps(&table, format.as_ref(), &state))?;
    let stamp = match stamps.iter().map(|(_, stamp)| stamp.clone()).all_equal_value() {
        Ok(Some(stamp)) if stamp::find(table.schema().fields()) == Some(&stamp) => return Ok(plan),
        Ok(Some(stamp)) => stamp,
        Ok(None) | Err(itertools::AllEqualValueError(None)) => return Ok(plan),
        Err(_) => stamp::of_mixed_files(&stamps),
    };
    // The listing adds the columns that are in the files' paths.
    let schema = table.schema();
    let in_files = &schema.fields()[..schema.fields().len() - table.options().table_partition_cols.len()];
    let fields = std::iter::once(stamp::stamped(&schema.fields()[0], stamp)).chain(in_files.iter().skip(1).cloned());
    let config = ListingTableConfig::new_with_multi_paths(table.table_paths().clone())
        .with_listing_options(table.options().clone())
        .with_schema(Arc::new(Schema::new(fields.collect_vec())));
    let source = provider_as_source(Arc::new(ListingTable::try_new(config)?));
    let stamped = LogicalPlanBuilder::scan(scan.table_name.clone(), source, scan.projection.clone())?.build()?;
    let swap = |node: LogicalPlan| match node {
        LogicalPlan::TableScan(_) => Ok(Transformed::yes(stamped.clone())),
        other => other.recompute_schema().map(Transformed::yes),
    };
    Ok(plan.transform_up(swap)?.data)
}

/// `plan`, whose origin is a union, with the stamps of the cells that that may stack.
fn with_branches_restored(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    let is_union = matches!(plan, LogicalPlan::Union(_));
    let restored = |input| match is_union {
        true => restore(input, &|| Ok(state.clone())),
        false => with_branches_restored(input, state),
    };
    Ok(plan.map_children(|input| restored(input).map(Transformed::yes))?.data)
}

/// Each file's name, and the stamp in its footer.
async fn stamps(
    table: &ListingTable,
    format: &dyn FileFormat,
    state: &SessionState,
) -> Result<Vec<(String, Option<String>)>> {
    let mut stamps = Vec::new();
    for path in table.table_paths() {
        let store = state.runtime_env().object_store(path)?;
        let files: Vec<_> =
            path.list_all_files(state, store.as_ref(), &table.options().file_extension).await?.try_collect().await?;
        if files.iter().any(|file| is_unfinished(&file.location)) {
            forget_listings(state.runtime_env(), path.prefix());
            return Ok(vec![(
                String::new(),
                Some(stamp::unreadable("a COPY into its folder did not finish, so empty the folder")),
            )]);
        }
        for file in files.into_iter().filter(|file| file.size > 0) {
            // The table's own format goes first, since it may check the footer.
            table.options().format.infer_ordering(state, &store, table.schema(), &file).await?;
            let name = file.location.filename().unwrap_or_default().to_owned();
            stamps
                .push((name, stamp::find(format.infer_schema(state, &store, &[file]).await?.fields()).map(Into::into)));
        }
    }
    Ok(stamps)
}
