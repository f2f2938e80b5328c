//! Runs statements where the shell can watch them and keep their rows.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::TryStreamExt;

use crate::progress;

/// The first rows of a result.
pub struct QueryResult {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    pub total: usize,
}

impl QueryResult {
    pub fn first(&self, mut count: usize) -> Result<RecordBatch> {
        let take = |batch: &RecordBatch| {
            let part = batch.slice(0, count.min(batch.num_rows()));
            count -= part.num_rows();
            part
        };
        Ok(concat_batches(&self.schema, &self.batches.iter().map(take).collect::<Vec<_>>())?)
    }
}

pub fn is_query(statement: &Statement) -> bool {
    matches!(statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::Query(_) | ast::Statement::Execute { .. }))
}

/// Whether it is left to datafusion-cli, which sets up the object store of a URL.
pub fn needs_a_store(statement: &Statement) -> bool {
    match statement {
        Statement::CopyTo(copy) => copy.target.contains("://"),
        other => matches!(other, Statement::CreateExternalTable(_)),
    }
}

/// Whether it is shown in full, whatever `--maxrows` says.
pub fn is_description(statement: &Statement, plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_) | LogicalPlan::DescribeTable(_))
        || matches!(statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::ShowVariable { .. }))
}

/// Prints the result, and returns at least `wanted` rows of it. `None` if it never ends, and so has not been run.
pub async fn run(
    context: &SessionContext,
    plan: LogicalPlan,
    printing: &PrintOptions,
    start: Instant,
    wanted: usize,
) -> Result<Option<QueryResult>> {
    let plan = mra_files::Files::execute(context, plan).await?.create_physical_plan().await?;
    if plan.boundedness().is_unbounded() {
        return Ok(None);
    }
    // One row more tells the table that it was cut short.
    let kept =
        if let MaxRows::Limited(count) = printing.maxrows { count.saturating_add(1).max(wanted) } else { usize::MAX };
    let (task, mut rows) = (context.task_ctx(), QueryResult { schema: plan.schema(), batches: Vec::new(), total: 0 });
    let reservation = MemoryConsumer::new("the shell's result").register(task.memory_pool());
    let collect = async {
        let mut stream = execute_stream(Arc::clone(&plan), Arc::clone(&task))?;
        while let Some(batch) = stream.try_next().await? {
            let is_wanted = rows.total < kept;
            rows.total += batch.num_rows();
            if is_wanted {
                reservation.try_grow(get_record_batch_memory_size(&batch))?;
                rows.batches.push(batch);
            }
        }
        Result::<()>::Ok(())
    };
    progress::showing(&plan, collect).await?;
    let format = if printing.format == PrintFormat::Automatic { PrintFormat::Table } else { printing.format };
    let (printing, options) = (PrintOptions { format, ..printing.clone() }, &task.session_config().options().format);
    printing.print_batches(plan.schema(), &rows.batches, start, rows.total, options)?;
    Ok(Some(rows))
}
