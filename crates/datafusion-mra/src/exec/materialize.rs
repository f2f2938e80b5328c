//! Runs [`Materialize`].

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};

use super::batch::project;
use super::plan::{Algorithm, Batches, Run};
use crate::error::Within;
use crate::logical::{Kept, Materialize};

impl Algorithm for Materialize {
    fn gathers(&self) -> bool {
        true
    }

    /// Queries that arrive together wait for one computation. If that fails or is cancelled, the next takes over.
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let start = async move {
            let batches = self.cache.rows.get_or_try_init(|| compute(&run)).await?.batches.clone();
            Ok::<_, datafusion::common::DataFusionError>(
                stream::iter(batches).map(move |batch| project(&batch, &run.schema)),
            )
        };
        Ok(stream::once(start).try_flatten().boxed())
    }
}

async fn compute(run: &Run) -> Result<Kept> {
    let reservation = MemoryConsumer::new("MaterializeExec").register(run.context.memory_pool());
    let (mut input, mut batches) = (execute_stream(Arc::clone(&run.input), Arc::clone(&run.context))?, Vec::new());
    while let Some(batch) = input.try_next().await? {
        reservation
            .try_grow(get_record_batch_memory_size(&batch))
            .within("materialization: the relations do not fit in the memory pool; keep fewer, or raise datafusion.runtime.memory_limit")?;
        batches.push(batch);
    }
    Ok(Kept { batches, _reservation: reservation })
}
