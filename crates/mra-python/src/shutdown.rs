//! Keeps the interpreter from shutting down under a thread that is inside a user's function, which would crash.

use std::time::Duration;

use parking_lot::Mutex;
use pyo3::prelude::*;

/// Whether the interpreter is exiting, and how many threads are inside it.
static STATE: Mutex<(bool, usize)> = Mutex::new((false, 0));

/// The interpreter waits at its exit for each of these to be dropped.
pub struct Inside(());

impl Inside {
    /// `None` once the interpreter is exiting.
    pub fn enter() -> Option<Self> {
        let mut state = STATE.lock();
        state.1 += usize::from(!state.0);
        (!state.0).then(|| Self(()))
    }

    pub fn must_leave(&self) -> bool {
        STATE.lock().0
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        let mut state = STATE.lock();
        state.1 = state.1.saturating_sub(1);
    }
}

/// For `atexit`.
#[pyfunction]
pub fn wait_for_threads(py: Python<'_>) -> PyResult<()> {
    STATE.lock().0 = true;
    while STATE.lock().1 > 0 {
        py.detach(|| std::thread::sleep(Duration::from_millis(5)));
        py.check_signals()?;
    }
    Ok(())
}

/// For the child of a fork, which has none of its parent's threads.
#[pyfunction]
pub fn forget_threads() {
    STATE.lock().1 = 0;
}
