//! Runs [`Declare`].

use std::sync::Arc;

use datafusion::common::Result;
use futures::StreamExt;

use super::batch::project;
use super::plan::{Algorithm, Batches, Run};
use crate::logical::Declare;

impl Algorithm for Declare {
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(run.input_stream()?.map(move |batch| project(&batch?, &run.schema)).boxed())
    }

    fn keeps_order(&self) -> bool {
        Declare::keeps_order(self)
    }
}
