//! Runs the writer of a `COPY` under a [`Commit`].

use std::sync::Arc;

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::storage::Commit;

#[derive(Clone, Debug)]
pub(crate) struct CommitExec {
    pub base: Base,
    pub commit: Commit,
}

impl UnaryExec for CommitExec {
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let counts = stream::once(async move {
            let writer = async { run.input_stream()?.try_collect::<Vec<_>>().await };
            self.commit.write(&run.context.runtime_env(), writer).await
        });
        Ok(counts.map_ok(|counts| stream::iter(counts).map(Ok)).try_flatten().boxed())
    }
}
