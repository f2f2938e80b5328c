//! Runs [`Materialize`].

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::batch::project;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, Materialize, Operation};
use crate::memory::BufferedBatches;

#[derive(Clone, Debug)]
pub(crate) struct MaterializeExec {
    pub base: Base,
    pub node: Materialize,
}

impl UnaryExec for MaterializeExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(read_through(Arc::clone(&self.node.cache.rows), run))
    }
}

/// The rows in `cache`, which the input fills if it is empty. Readers that arrive together wait for
/// one computation. If that fails or is cancelled, the next takes over.
pub(super) fn read_through(cache: Arc<OnceCell<BufferedBatches>>, run: Run) -> Batches {
    let start = async move {
        let batches = cache.get_or_try_init(|| compute(&run)).await?.read();
        Result::<_>::Ok(batches.map(move |batch| project(&batch?, &run.schema)))
    };
    stream::once(start).try_flatten().boxed()
}

async fn compute(run: &Run) -> Result<BufferedBatches> {
    let mut input = execute_stream(Arc::clone(&run.input), Arc::clone(&run.context))?;
    let mut buffer = run.buffer(1);
    while let Some(batch) = input.try_next().await? {
        buffer.push(batch)?;
    }
    buffer.finish()
}
