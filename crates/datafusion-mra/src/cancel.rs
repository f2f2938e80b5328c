//! Telling work on other threads that nobody wants its result.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;

/// The error that cancelled work ends with.
pub(crate) fn cancelled() -> DataFusionError {
    DataFusionError::Execution("the query was cancelled".into())
}

/// Set once its [`CancelOnDrop`] is dropped.
#[derive(Clone, Debug)]
pub(crate) struct Cancellation {
    /// For work that loops.
    pub flag: Arc<AtomicBool>,
    /// For work that waits.
    pub signal: Shared<oneshot::Receiver<()>>,
}

pub(crate) struct CancelOnDrop {
    flag: Arc<AtomicBool>,
    _signal: oneshot::Sender<()>,
}

impl Cancellation {
    pub fn new() -> (Self, CancelOnDrop) {
        let ((sender, receiver), flag) = (oneshot::channel(), Arc::<AtomicBool>::default());
        (Self { flag: Arc::clone(&flag), signal: receiver.shared() }, CancelOnDrop { flag, _signal: sender })
    }

    pub fn check(&self) -> Result<()> {
        if self.flag.load(Ordering::Relaxed) { Err(cancelled()) } else { Ok(()) }
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.flag.store(true, Ordering::Relaxed);
    }
}
