//! Runs a SQL query for every slice of a batch.
//!
//! The query is [rewritten](super::all_at_once) to run once for the whole batch. One that cannot be runs
//! slice by slice, which is slower and always possible.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::{Fields, Schema, UInt32Type};
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, exec_datafusion_err, plan_datafusion_err};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::{ExecutionPlan, collect};
use mra_cube::nested;

use super::all_at_once::{self, SLICE_ID};
use crate::cancel::Cancellation;
use crate::expr::{plan_without_wrapping, with_corrected_aggregates};
use crate::names;
use crate::physical::batch::{Tables, assemble, batch_of, by_position, column};
use crate::threads::ThreadLimit;
use crate::transformations::{FeatureBatch, Input, KernelArgs, PreparedQuery};
use crate::types::SliceTable;

/// Marks the config of a query that runs inside slices, which must not be sent to a cluster.
#[derive(Debug)]
pub struct InsideSlices;

#[derive(Debug)]
pub(crate) struct SliceQuery {
    state: SessionState,
    /// Optimised. If `is_all_at_once`, its tables and its result have the slice's number as their last column.
    plan: LogicalPlan,
    is_all_at_once: bool,
}

impl SliceQuery {
    pub fn new(query: &LogicalPlan, session: &dyn Session) -> Result<Self> {
        let state = session.as_any().downcast_ref::<SessionState>();
        let mut state =
            state.ok_or_else(|| plan_datafusion_err!("a query over slices needs a SessionState to run in"))?.clone();
        // Batches of slices already run side by side.
        state.config_mut().options_mut().execution.target_partitions = 1;
        state.config_mut().set_extension(Arc::new(InsideSlices));
        let (plan, is_all_at_once) = match all_at_once::rewrite(query, &state) {
            Some(plan) => (plan, true),
            None => (state.optimize(query)?, false),
        };
        Ok(Self { plan: with_corrected_aggregates(plan_without_wrapping(plan)?)?, state, is_all_at_once })
    }

    /// How it runs, for `EXPLAIN`.
    pub fn mode(&self) -> &'static str {
        if self.is_all_at_once { "all slices at once" } else { "slice by slice" }
    }

    /// Each slice's result. `table` gives the tables that the query names. It blocks, so it must run off the runtime.
    pub fn run(
        &self,
        slices: usize,
        table: &dyn Fn(&SliceTable) -> Result<Tables>,
        context: &Arc<TaskContext>,
        cancellation: &Cancellation,
    ) -> Result<Tables> {
        // Operators inside the query work in the place of this thread, whose permit they would otherwise wait for.
        let config = context.session_config().clone().with_extension(Arc::<ThreadLimit>::default());
        let context = &Arc::new(TaskContext::default().with_session_config(config).with_runtime(context.runtime_env()));
        let mut inputs = Vec::new();
        for wanted in SliceTable::all_in(&self.plan) {
            let tables = match wanted.name.as_str() {
                all_at_once::ALL_SLICES => Tables::one_row_each(batch_of(slices, Vec::new())?),
                _ => table(&wanted)?,
            };
            inputs.push((wanted, tables));
        }
        if self.is_all_at_once {
            let rows = self.execute(&inputs, None, context, cancellation)?;
            let (ids, columns) = (rows.column(rows.num_columns() - 1), (0..rows.num_columns() - 1).collect::<Vec<_>>());
            let (ends, order) = nested::group_by_slice(ids.as_primitive::<UInt32Type>().values(), slices);
            let rows = rows.project(&columns)?;
            return Tables::new(&ends, order.map_or(Ok(rows.clone()), |order| take_record_batch(&rows, &order))?);
        }
        let results: Vec<RecordBatch> = (0..slices)
            .map(|slice| self.execute(&inputs, Some(slice), context, cancellation))
            .collect::<Result<_>>()?;
        let ends = results.iter().fold(vec![0], |mut ends, rows| {
            ends.push(ends[ends.len() - 1] + rows.num_rows());
            ends
        });
        Tables::new(&ends, concat_batches(&self.result_schema(), &results)?)
    }

    /// Statistics can tell the physical planner that a column has no NULLs, for one slice and not the next.
    fn result_schema(&self) -> Arc<Schema> {
        let fields = self.plan.schema().fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// Runs the plan over the rows of one slice, or of all.
    fn execute(
        &self,
        inputs: &[(SliceTable, Tables)],
        slice: Option<usize>,
        context: &Arc<TaskContext>,
        cancellation: &Cancellation,
    ) -> Result<RecordBatch> {
        let fill = |node: LogicalPlan| {
            let LogicalPlan::TableScan(scan) = &node else { return Ok(Transformed::no(node)) };
            let Some((table, tables)) =
                SliceTable::of(scan).and_then(|scanned| inputs.iter().find(|(table, _)| *table == scanned))
            else {
                return Ok(Transformed::no(node));
            };
            let rows = match slice.filter(|_| !table.is_shared) {
                Some(slice) => tables.rows.slice(
                    tables.offsets[slice] as usize,
                    (tables.offsets[slice + 1] - tables.offsets[slice]) as usize,
                ),
                None => tables.rows.clone(),
            };
            let rows = assemble(&table.schema, rows.num_rows(), |field| match field.name().as_str() {
                SLICE_ID => Ok(Arc::new(UInt32Array::from(nested::slice_of_each_row(&tables.offsets))) as ArrayRef),
                name => column(&rows, name).cloned(),
            })?;
            let order =
                table.schema.column_with_name(SLICE_ID).map(|_| vec![names::column(SLICE_ID).sort(true, false)]);
            let memory =
                MemTable::try_new(rows.schema(), vec![vec![rows]])?.with_sort_order(order.into_iter().collect());
            Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
                source: provider_as_source(Arc::new(memory)),
                ..scan.clone()
            })))
        };
        let plan = self.plan.clone().transform_up_with_subqueries(fill)?.data;
        let runtime = tokio::runtime::Handle::try_current().map_err(|error| exec_datafusion_err!("{error}"))?;
        let work = async {
            let plan = self.state.query_planner().create_physical_plan(&plan, &self.state).await?;
            collect(yielding(plan)?, Arc::clone(context)).await
        };
        let batches = runtime.block_on(cancellation.unless_set(work))??;
        let schema = self.result_schema();
        let typed = |batch: &RecordBatch| by_position(batch, &schema);
        Ok(concat_batches(&schema, &batches.iter().map(typed).collect::<Result<Vec<_>>>()?)?)
    }
}

impl PreparedQuery for SliceQuery {
    fn run_for_kernel(&self, args: &KernelArgs, inputs: &[Input], output: &Fields) -> Result<FeatureBatch> {
        let table = |table: &SliceTable| {
            if table.is_region() {
                return Tables::of_slices(&args.regions, table);
            }
            let batch = if table.is_shared { args.population()? } else { args.slices() };
            let columns = inputs.iter().map(|input| (input.name(), Arc::clone(batch.column(input)))).collect();
            Ok(Tables {
                offsets: batch.offsets().clone(),
                rows: batch_of(batch.offsets()[batch.len()] as usize, columns)?,
            })
        };
        let Tables { offsets, rows } = self.run(args.slices().len(), &table, args.context(), &args.cancellation)?;
        let nullable: Fields = output.iter().map(|field| field.as_ref().clone().with_nullable(true)).collect();
        FeatureBatch::try_new(offsets, by_position(&rows, &Arc::new(Schema::new(nullable)))?.columns().to_vec())
    }
}

/// `plan` with a yield after each join. DataFusion yields only as it reads, and a join can work for
/// minutes on one batch, during which the query could not be cancelled.
fn yielding(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let wrap = |node: Arc<dyn ExecutionPlan>| match node.children().len() {
        2 => Ok(Transformed::yes(Arc::new(CooperativeExec::new(node)) as _)),
        _ => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_up(wrap)?.data)
}
