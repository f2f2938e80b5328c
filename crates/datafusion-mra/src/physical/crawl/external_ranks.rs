//! The distinct counts and quantiles of one region whose values do not fit in memory. DataFusion sorts them on disk.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use mra_cube::{Aggregate, Groups, SortedValues, compact};

use super::compiled::CompiledCrawl;
use super::measures::Method;
use crate::error::Within;
use crate::memory::{SPILLING, Spilled, read_all, share_of_half};
use crate::physical::batch::numbered;
use crate::physical::run::Run;
use crate::threads::block_on;

/// For each feature table, those of its aggregates, each with its column. `groups` has each table's. It blocks.
pub(super) fn evaluate(
    files: &[Spilled],
    crawl: &CompiledCrawl,
    groups: &[Groups],
    run: &Run,
) -> Result<Vec<Vec<(Method, ArrayRef)>>> {
    let (spec, mut found) = (&crawl.spec, vec![Vec::new(); groups.len()]);
    for (input, columns) in spec.partial_values() {
        let columns = columns.into_iter().chain(spec.partial_key());
        let Some(mut sorted) = sorted(files, columns.collect(), run)? else { continue };
        let (data_type, mut readers) = (sorted.schema().field(0).data_type().clone(), Vec::new());
        for ((feature, groups), found) in crawl.features.iter().zip(groups).zip(&mut found) {
            let wanted = feature.measures.kernels().filter(|kernel| kernel.ranked_input() == Some(input)).collect_vec();
            if !wanted.is_empty() {
                let values = SortedValues::new(&wanted, &data_type, &groups.aggregate(Aggregate::Count(input))?)?;
                readers.push((&feature.keys, groups.finder()?, values, wanted, found));
            }
        }
        while let Some(batch) = block_on(sorted.try_next()).within(SPILLING)? {
            run.cancellation.check()?;
            let all_keys = spec.keys_in(batch.columns().get(2));
            for (keys, groups_of, values, ..) in &mut readers {
                let keys = keys.iter().map(|&key| Arc::clone(&all_keys[key])).collect_vec();
                values.add(batch.column(0), batch.column(1), &groups_of(&keys, batch.num_rows())?)?;
            }
        }
        for (_, _, values, wanted, found) in readers {
            for aggregate in wanted {
                found.push((Method::Kernel(aggregate), values.aggregate(aggregate)?));
            }
        }
    }
    Ok(found)
}

/// Those `columns` of the rows in which the first is not NULL, in its order. `None` if the files have no row.
fn sorted(files: &[Spilled], columns: Vec<usize>, run: &Run) -> Result<Option<SendableRecordBatchStream>> {
    let Some(first) = block_on(read_all(files.to_vec()).try_next())? else { return Ok(None) };
    let schema = narrowed(&first, &columns)?.schema();
    let rows = Arc::new(Rows { files: files.to_vec(), columns, schema: Arc::clone(&schema), run: run.clone() });
    let order = PhysicalSortExpr::new_default(col(schema.field(0).name(), &schema)?);
    let input = StreamingTableExec::try_new(schema, vec![rows], None, [], false, None)?;
    // What a sort sets aside by default can be more than a small pool has.
    let config = run.context.session_config().clone();
    let aside = config.options().execution.sort_spill_reservation_bytes;
    let config =
        config.with_sort_spill_reservation_bytes(share_of_half(&run.context, 4).map_or(aside, |most| most.min(aside)));
    let context = TaskContext::default().with_session_config(config).with_runtime(run.context.runtime_env());
    SortExec::new([order].into(), Arc::new(input)).execute(0, Arc::new(context)).map(Some)
}

/// The columns are copied, since those that are read from a file share one buffer, which the sort would count whole.
fn narrowed(batch: &RecordBatch, columns: &[usize]) -> Result<RecordBatch> {
    let batch = batch.project(columns)?;
    let valid = match batch.column(0).logical_nulls() {
        Some(nulls) => UInt32Array::from_iter_values(nulls.valid_indices().map(|row| row as u32)),
        None => UInt32Array::from_iter_values(0..batch.num_rows() as u32),
    };
    numbered(take_arrays(batch.columns(), &valid, None)?.into_iter().map(compact))
}

/// The input of the sort.
struct Rows {
    files: Vec<Spilled>,
    columns: Vec<usize>,
    schema: SchemaRef,
    run: Run,
}

impl fmt::Debug for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("spilled rows")
    }
}

impl PartitionStream for Rows {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (columns, cancellation) = (self.columns.clone(), self.run.cancellation.clone());
        let batches = read_all(self.files.clone()).map(move |batch| {
            cancellation.check()?;
            narrowed(&batch?, &columns)
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}
