//! Keeps the interpreter from shutting down under a thread that is inside a user's function, which would crash.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use datafusion::common::{Result, exec_err};
use pyo3::prelude::*;

static IS_EXITING: AtomicBool = AtomicBool::new(false);
/// How many threads are inside the interpreter. It has no lock, since the child of a fork could find that held.
static INSIDE: AtomicUsize = AtomicUsize::new(0);

/// The interpreter waits at its exit for each of these to be dropped.
pub struct Inside(());

impl Inside {
    /// `None` once the interpreter is exiting.
    pub fn enter() -> Option<Self> {
        INSIDE.fetch_add(1, SeqCst);
        let inside = Self(());
        (!inside.must_leave()).then_some(inside)
    }

    pub fn must_leave(&self) -> bool {
        IS_EXITING.load(SeqCst)
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        // After a fork, the count is 0 even if this thread is inside.
        _ = INSIDE.fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1));
    }
}

/// Runs `work` with the GIL, on a thread that can outlive the interpreter.
pub fn inside_python<T>(work: impl FnOnce(Python<'_>) -> Result<T>) -> Result<T> {
    Inside::enter().and_then(|_inside| Python::try_attach(work)).unwrap_or_else(|| exec_err!("Python is shutting down"))
}

/// For `atexit`.
#[pyfunction]
pub fn wait_for_threads(py: Python<'_>) -> PyResult<()> {
    IS_EXITING.store(true, SeqCst);
    while INSIDE.load(SeqCst) > 0 {
        py.detach(|| std::thread::sleep(Duration::from_millis(5)));
        py.check_signals()?;
    }
    Ok(())
}

/// For the child of a fork, which has none of its parent's threads.
#[pyfunction]
pub fn forget_threads() {
    INSIDE.store(0, SeqCst);
}
