//! Keeps the runtime of every session, and ends its threads before a fork.
//!
//! An idle thread of Tokio waits in one of `parking_lot`'s global queues, which are linked through the threads' own
//! storage, and `parking_lot` does not clear them at a fork. A child has the queues but not the threads, so it crashes
//! once that storage is used again. No thread may therefore be left at a fork. Each process starts its own at its next query.

use std::collections::HashSet;
use std::ffi::OsString;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::failure;

/// How the names of our threads start. On Linux, a thread that is given none has that of the thread that started it.
const THREAD_PREFIX: &str = "mra-";
/// How long a fork waits for queries. There is a limit because a query may be waiting for the thread that forks.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long it then waits for threads that are ending.
const ENDING: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(1);

/// How many [`Busy`] there are.
static BUSY: AtomicUsize = AtomicUsize::new(0);
/// How many threads of a runtime have not yet stopped.
static RUNTIME_THREADS: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
struct State {
    process: u32,
    runtime: Option<Runtime>,
    /// The threads that are about to fork. Work on any other waits for them.
    forking: Vec<ThreadId>,
    /// A fork has given up on the work that is running, so the next one does not wait for it.
    has_given_up: bool,
    /// The threads that a fork has waited for in vain, such as those that a user's function started.
    lasting: HashSet<OsString>,
    /// This process was forked from one whose threads were running.
    is_unusable: bool,
}

/// Calls `action` on this process's state. Its lock is held only with the GIL, so never by another thread during a fork.
fn with_state<T>(_: Python<'_>, action: impl FnOnce(&mut State) -> T) -> T {
    static STATE: Mutex<Option<State>> = Mutex::new(None);
    let mut known = STATE.lock().unwrap_or_else(PoisonError::into_inner);
    let (state, process) = (known.get_or_insert_default(), std::process::id());
    if state.process != process {
        let is_unusable = state.is_unusable || state.runtime.is_some() || !is_idle();
        // Dropping it would wait for threads that this process does not have.
        std::mem::forget(state.runtime.take());
        *state = State { process, is_unusable, ..State::default() };
    }
    action(state)
}

fn is_idle() -> bool {
    BUSY.load(SeqCst) == 0 && RUNTIME_THREADS.load(SeqCst) == 0
}

/// Whether this thread is running a query, and so is inside a user's function.
fn is_inside_a_query() -> bool {
    std::thread::current().name().is_some_and(|name| name.starts_with(THREAD_PREFIX))
}

/// Work that runs without the GIL. A fork waits for each of these to be dropped.
pub struct Busy(());

impl Busy {
    /// Waits until no other thread is about to fork.
    pub fn begin(py: Python<'_>) -> PyResult<Self> {
        let this = std::thread::current().id();
        loop {
            let (is_unusable, is_free) = with_state(py, |state| {
                state.has_given_up &= BUSY.load(SeqCst) > 0;
                (state.is_unusable, state.forking.is_empty() || state.forking.contains(&this))
            });
            if is_unusable {
                return Err(failure(
                    "this process was forked during a query, so it cannot run one. \
                     Fork between queries, or use the start method 'spawn' or 'forkserver'",
                ));
            }
            // Work inside a query cannot wait for a fork, which is waiting for that query.
            if is_free || is_inside_a_query() {
                return Ok(Self::now());
            }
            py.detach(|| std::thread::sleep(POLL));
            py.check_signals()?;
        }
    }

    fn now() -> Self {
        BUSY.fetch_add(1, SeqCst);
        Self(())
    }

    /// The runtime, which runs at least until this is dropped.
    pub fn runtime(&self, py: Python<'_>, stack_bytes: usize) -> PyResult<Handle> {
        with_state(py, |state| {
            if let Some(runtime) = &state.runtime {
                return Ok(runtime.handle().clone());
            }
            let runtime = Builder::new_multi_thread()
                .thread_name(format!("{THREAD_PREFIX}runtime"))
                .thread_stack_size(stack_bytes)
                .on_thread_start(|| _ = RUNTIME_THREADS.fetch_add(1, SeqCst))
                .on_thread_stop(|| _ = RUNTIME_THREADS.fetch_sub(1, SeqCst))
                .enable_all()
                .build()?;
            Ok(state.runtime.insert(runtime).handle().clone())
        })
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        BUSY.fetch_sub(1, SeqCst);
    }
}

/// Whether `is_done` came true in time. The GIL is released between the checks, and held from the last one on.
fn wait_until(py: Python<'_>, deadline: Instant, mut is_done: impl FnMut() -> bool) -> bool {
    while !is_done() {
        if Instant::now() >= deadline {
            return false;
        }
        py.detach(|| std::thread::sleep(POLL));
    }
    true
}

/// The threads that the system still lists under our names. Only Linux has the list.
fn listed_threads() -> HashSet<OsString> {
    let is_ours = |task: &std::fs::DirEntry| {
        std::fs::read(task.path().join("comm")).is_ok_and(|name| name.starts_with(THREAD_PREFIX.as_bytes()))
    };
    let tasks = std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    tasks.filter(is_ours).map(|task| task.file_name()).collect()
}

/// Holds new work back, lets the running work finish, and ends the threads.
#[pyfunction]
pub fn before_fork(py: Python<'_>) {
    let has_given_up = with_state(py, |state| {
        state.forking.push(std::thread::current().id());
        state.has_given_up || state.is_unusable
    });
    if is_inside_a_query() {
        return;
    }
    let deadline = Instant::now() + if has_given_up { Duration::ZERO } else { PATIENCE };
    if !wait_until(py, deadline, || BUSY.load(SeqCst) == 0) {
        return with_state(py, |state| state.has_given_up = true);
    }
    let Some(runtime) = with_state(py, |state| state.runtime.take()) else { return };
    // Another thread that forks must wait for this too.
    let _busy = Busy::now();
    // A cancelled query may still be in a user's function, which needs the GIL.
    py.detach(|| runtime.shutdown_timeout(PATIENCE));
    // Rayon does not join the threads of a pool, and one that is ending may hold a lock of the allocator.
    let lasting = with_state(py, |state| std::mem::take(&mut state.lasting));
    wait_until(py, Instant::now() + ENDING, || listed_threads().is_subset(&lasting));
    with_state(py, |state| state.lasting = listed_threads());
}

/// Lets new work start in the parent.
#[pyfunction]
pub fn after_fork(py: Python<'_>) {
    with_state(py, |state| state.forking.retain(|thread| *thread != std::thread::current().id()));
}

/// Keeps `object` for as long as the process lasts, even through the interpreter's exit.
#[pyfunction]
pub fn never_drop(object: Py<PyAny>) {
    std::mem::forget(object);
}
