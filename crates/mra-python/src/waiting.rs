//! Runs work off the caller's thread, which waits without the GIL and sees Ctrl-C.

use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use futures::channel::oneshot;
use pyo3::prelude::*;

use crate::failure;
use crate::forks::Busy;

const PERIOD: Duration = Duration::from_millis(100);

/// Work on a thread of its own, which is dropped when this is.
pub struct Work<T> {
    items: Receiver<T>,
    _waiting: oneshot::Sender<()>,
}

impl<T: Send + 'static> Work<T> {
    /// `work` can be one item ahead of its reader.
    pub fn start(py: Python<'_>, work: impl AsyncFnOnce(SyncSender<T>) + Send + 'static) -> PyResult<Self> {
        let busy = Busy::begin(py)?;
        let runtime = busy.runtime(py, mra_engine::STACK_BYTES / 4)?;
        let ((sender, items), (_waiting, given_up)) = (sync_channel(1), oneshot::channel::<()>());
        // Planning blocks its thread, and needs a deep stack.
        std::thread::Builder::new().name("mra-query".into()).stack_size(mra_engine::STACK_BYTES).spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    () = work(sender) => {}
                    _ = given_up => {}
                }
            });
            drop(busy);
        })?;
        Ok(Self { items, _waiting })
    }

    /// Waits for the next item, and calls `tick` ten times a second. It gives up if that fails or a signal's handler raises.
    pub fn next(&mut self, py: Python<'_>, mut tick: impl FnMut() -> PyResult<()>) -> PyResult<T> {
        loop {
            let items = &mut self.items;
            match py.detach(move || items.recv_timeout(PERIOD)) {
                Ok(item) => return Ok(item),
                Err(RecvTimeoutError::Disconnected) => return Err(failure("the query stopped with a panic")),
                Err(RecvTimeoutError::Timeout) => py.check_signals().and_then(|()| tick())?,
            }
        }
    }
}

/// Awaits `work`, as [`Work::next`] does.
pub fn wait<T: Send + 'static>(
    py: Python<'_>,
    work: impl AsyncFnOnce() -> T + Send + 'static,
    tick: impl FnMut() -> PyResult<()>,
) -> PyResult<T> {
    Work::start(py, async move |sender| drop(sender.send(work().await)))?.next(py, tick)
}
