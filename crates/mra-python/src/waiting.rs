//! Runs work off the caller's thread, which waits without the GIL and sees Ctrl-C.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use futures::channel::oneshot;
use pyo3::prelude::*;

use crate::failure;
use crate::forks::Busy;

const PERIOD: Duration = Duration::from_millis(100);

/// Awaits `work`, and calls `tick` ten times a second. If that fails or a signal's handler raises, the work is dropped.
pub fn wait<T: Send + 'static>(
    py: Python<'_>,
    work: impl AsyncFnOnce() -> T + Send + 'static,
    mut tick: impl FnMut() -> PyResult<()>,
) -> PyResult<T> {
    let busy = Busy::begin(py)?;
    let runtime = busy.runtime(py, mra_engine::STACK_BYTES / 4)?;
    let ((done, mut outcome), (_waiting, given_up)) = (channel(), oneshot::channel::<()>());
    // Planning blocks its thread, and needs a deep stack.
    std::thread::Builder::new().name("mra-query".into()).stack_size(mra_engine::STACK_BYTES).spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                result = work() => drop(done.send(result)),
                _ = given_up => {}
            }
        });
        drop(busy);
    })?;
    loop {
        let outcome = &mut outcome;
        match py.detach(move || outcome.recv_timeout(PERIOD)) {
            Ok(result) => return Ok(result),
            Err(RecvTimeoutError::Disconnected) => return Err(failure("the query stopped with a panic")),
            Err(RecvTimeoutError::Timeout) => py.check_signals().and_then(|()| tick())?,
        }
    }
}
