//! Runs [`Materialize`].

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};

use super::batch::project;
use super::plan::{Algorithm, Batches, Run};
use crate::logical::Materialize;
use crate::spill::Kept;

impl Algorithm for Materialize {
    fn gathers(&self) -> bool {
        true
    }

    /// Queries that arrive together wait for one computation. If that fails or is cancelled, the next takes over.
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let start = async move {
            let batches = self.cache.rows.get_or_try_init(|| compute(&run)).await?.read();
            Result::<_>::Ok(batches.map(move |batch| project(&batch?, &run.schema)))
        };
        Ok(stream::once(start).try_flatten().boxed())
    }
}

async fn compute(run: &Run) -> Result<Kept> {
    let mut input = execute_stream(Arc::clone(&run.input), Arc::clone(&run.context))?;
    let mut held = run.held("MaterializeExec");
    while let Some(batch) = input.try_next().await? {
        held.push(batch)?;
    }
    held.finish()
}
