//! Batches that must wait.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::{StreamExt, stream};

use super::plan::{Batches, Run};

pub(super) struct Held {
    batches: Vec<RecordBatch>,
    rows: usize,
    reservation: MemoryReservation,
}

impl Held {
    pub fn new(name: &str, run: &Run, _schema: SchemaRef) -> Self {
        Self {
            batches: Vec::new(),
            rows: 0,
            reservation: MemoryConsumer::new(name).register(run.context.memory_pool()),
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.reservation.try_grow(get_record_batch_memory_size(&batch))?;
        self.rows += batch.num_rows();
        self.batches.push(batch);
        Ok(())
    }

    pub fn spill(&mut self) -> Result<()> {
        Ok(())
    }

    /// The batches in their order. Each leaves the pool as it is handed on.
    pub fn into_stream(self) -> Result<Batches> {
        let Self { batches, reservation, .. } = self;
        let release = move |batch: RecordBatch| {
            reservation.shrink(get_record_batch_memory_size(&batch));
            Ok(batch)
        };
        Ok(stream::iter(batches).map(release).boxed())
    }
}
