//! Runs [`Share`](crate::logical::Share).

use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::materialize::read_through;
use super::plan::{Algorithm, Batches, Run};
use crate::spill::Kept;

#[derive(Debug, Default)]
pub(super) struct SharedRows(Mutex<Arc<OnceCell<Kept>>>);

impl Algorithm for SharedRows {
    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(read_through(Arc::clone(&self.0.lock()), "ShareExec", run))
    }

    fn reset(&self) {
        *self.0.lock() = Arc::default();
    }
}
