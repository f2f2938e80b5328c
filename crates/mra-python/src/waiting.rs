//! Runs work off the caller's thread, which waits without the GIL and sees Ctrl-C.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use futures::channel::oneshot;
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::failure;

const PERIOD: Duration = Duration::from_millis(100);

/// The runtime of every session. Threads do not survive a fork, so it is the process that has one.
fn runtime() -> PyResult<&'static Runtime> {
    static RUNTIME: Mutex<Option<(u32, &'static Runtime)>> = Mutex::new(None);
    let mut known = RUNTIME.lock();
    if let Some((_, runtime)) = known.filter(|(process, _)| *process == std::process::id()) {
        return Ok(runtime);
    }
    let runtime = Builder::new_multi_thread().thread_stack_size(mra_engine::STACK_BYTES / 4).enable_all().build()?;
    Ok(known.insert((std::process::id(), Box::leak(Box::new(runtime)))).1)
}

/// Awaits `work`, and calls `tick` ten times a second. If that fails or a signal's handler raises, the work is dropped.
pub fn wait<T: Send + 'static>(
    py: Python<'_>,
    work: impl AsyncFnOnce() -> T + Send + 'static,
    mut tick: impl FnMut() -> PyResult<()>,
) -> PyResult<T> {
    let (runtime, (done, mut outcome), (_waiting, given_up)) = (runtime()?, channel(), oneshot::channel::<()>());
    // Planning blocks its thread, and needs a deep stack.
    std::thread::Builder::new().name("mra-query".into()).stack_size(mra_engine::STACK_BYTES).spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                result = work() => drop(done.send(result)),
                _ = given_up => {}
            }
        })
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
