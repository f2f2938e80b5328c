//! A statement's result.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, plan_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, displayable, execute_stream};
use futures::TryStreamExt;

use crate::Progress;

/// The rows of a statement, which are computed as they are read. A `COPY` or an `INSERT` has not run until then.
#[derive(Clone)]
pub struct Rows {
    pub(crate) plan: Arc<dyn ExecutionPlan>,
    pub(crate) task: Arc<TaskContext>,
}

impl Rows {
    /// The columns.
    pub fn schema(&self) -> SchemaRef {
        self.plan.schema()
    }

    /// Whether they come from a source that never ends.
    pub fn is_endless(&self) -> bool {
        self.plan.boundedness().is_unbounded()
    }

    /// How far the statement's searches have come. `None` until one has read a row.
    pub fn progress(&self) -> Option<Progress> {
        Progress::of(&self.plan)
    }

    /// The physical plan, as `EXPLAIN FORMAT indent` shows it.
    pub fn explain(&self) -> String {
        displayable(self.plan.as_ref()).indent(false).to_string()
    }

    /// Runs the statement. Dropping the stream cancels it.
    pub fn stream(&self) -> Result<SendableRecordBatchStream> {
        if self.is_endless() && self.plan.pipeline_behavior() == EmissionType::Final {
            return plan_err!("this query would never give a row, as its source never ends");
        }
        execute_stream(Arc::clone(&self.plan), Arc::clone(&self.task))
    }

    /// A place for the first `wanted` rows or more, whose memory counts towards the session's limit.
    pub fn collector(&self, wanted: usize) -> Collected {
        let reservation = MemoryConsumer::new("the query's result").register(self.task.memory_pool());
        Collected { schema: self.schema(), batches: Vec::new(), total: 0, wanted, reservation }
    }

    /// Runs the statement to its end, and keeps the first `wanted` rows or more.
    pub async fn collect(&self, wanted: usize) -> Result<Collected> {
        if self.is_endless() {
            return plan_err!("this query would never end; add a LIMIT");
        }
        let (mut collected, mut stream) = (self.collector(wanted), self.stream()?);
        while let Some(batch) = stream.try_next().await? {
            collected.push(batch)?;
        }
        Ok(collected)
    }
}

/// The first rows of a result.
pub struct Collected {
    /// The columns.
    pub schema: SchemaRef,
    /// The rows that were kept.
    pub batches: Vec<RecordBatch>,
    /// How many there were in all.
    pub total: usize,
    wanted: usize,
    reservation: MemoryReservation,
}

impl Collected {
    /// Counts the next batch, and keeps it if it is wanted.
    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let is_wanted = self.total < self.wanted;
        self.total += batch.num_rows();
        if is_wanted {
            let bytes = batch.columns().iter().map(|column| datafusion_mra::cluster::array_bytes(column));
            self.reservation.try_grow(bytes.sum())?;
            self.batches.push(batch);
        }
        Ok(())
    }

    /// Up to `count` rows.
    pub fn first(&self, mut count: usize) -> Result<RecordBatch> {
        let take = |batch: &RecordBatch| {
            let part = batch.slice(0, count.min(batch.num_rows()));
            count -= part.num_rows();
            part
        };
        Ok(concat_batches(&self.schema, &self.batches.iter().map(take).collect::<Vec<_>>())?)
    }
}
