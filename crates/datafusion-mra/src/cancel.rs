//! Telling work on other threads that nobody wants its result.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, Shared, select};
use mra_stats::interrupt;

/// The error that cancelled work ends with.
pub(crate) fn cancelled() -> DataFusionError {
    DataFusionError::Execution("the query was cancelled".into())
}

/// Set once its [`CancelOnDrop`] is dropped.
#[derive(Clone, Debug)]
pub(crate) struct Cancellation {
    flag: Arc<AtomicBool>,
    signal: Shared<oneshot::Receiver<()>>,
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

    /// Runs `work`, which is left at its next [checkpoint](interrupt::checkpoint) once this is set.
    pub fn interrupting<T>(&self, work: impl FnOnce() -> T) -> Result<T> {
        interrupt::unless_set(&self.flag, work).ok_or_else(cancelled)
    }

    /// Awaits `future`, which is dropped once this is set.
    pub async fn unless_set<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        match select(pin!(future), self.signal.clone()).await {
            Either::Left((done, _)) => Ok(done),
            Either::Right(_) => Err(cancelled()),
        }
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.flag.store(true, Ordering::Relaxed);
    }
}
