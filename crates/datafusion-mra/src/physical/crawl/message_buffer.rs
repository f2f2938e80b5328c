//! Shuffle messages that wait for the rest to arrive, in memory for as long as they fit.

use std::collections::BTreeMap;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::message::ShuffleMessage;
use crate::memory::{MemoryBudget, Spilled, read_all};
use crate::physical::run::Run;

#[derive(Default)]
struct Queue {
    files: Vec<Spilled>,
    batches: Vec<RecordBatch>,
}

pub(crate) struct MessageBuffer {
    queues: BTreeMap<usize, Queue>,
    budget: MemoryBudget,
}

impl MessageBuffer {
    /// It takes a quarter of an operator's budget, since two phases' buffers and loaders can be in one process at once.
    pub fn new(run: &Run) -> Self {
        Self { queues: BTreeMap::new(), budget: run.budget(4) }
    }

    pub fn push(&mut self, queue: usize, ShuffleMessage(batch): ShuffleMessage, run: &Run) -> Result<()> {
        let bytes = self.budget.reservation.size() + get_record_batch_memory_size(&batch);
        self.queues.entry(queue).or_default().batches.push(batch);
        if !self.budget.grants(bytes) {
            for Queue { files, batches } in self.queues.values_mut() {
                let mut spiller = run.spiller();
                batches.drain(..).try_for_each(|batch| spiller.write(&batch))?;
                files.extend(spiller.finish()?);
            }
            self.budget.reservation.free();
        }
        Ok(())
    }

    /// Lets go of each message as it is read. `None` if the queue has none.
    pub fn take(&mut self, queue: usize) -> Option<BoxStream<'_, Result<ShuffleMessage>>> {
        let (Queue { files, batches }, reservation) = (self.queues.remove(&queue)?, &self.budget.reservation);
        let buffer = stream::iter(batches).inspect(|batch| reservation.shrink(get_record_batch_memory_size(batch)));
        Some(buffer.map(Ok).chain(read_all(files)).map_ok(ShuffleMessage).boxed())
    }
}
