//! Runs [`Share`](crate::logical::Share).

use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::materialize_exec::read_through;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::memory::BufferedBatches;

#[derive(Clone, Debug)]
pub(crate) struct ShareExec {
    pub base: Base,
    pub id: u64,
    /// A physical rule gives all the copies with one `id` the same.
    pub rows: Arc<Mutex<Arc<OnceCell<BufferedBatches>>>>,
}

impl UnaryExec for ShareExec {
    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(read_through(Arc::clone(&self.rows.lock()), run))
    }

    fn reset(&self) {
        *self.rows.lock() = Arc::default();
    }
}
