//! The bound on the threads that one session's operators work on.
//!
//! Searches cannot share one pool of threads. A search's thread waits when its reader is behind, and the reader may be waiting
//! for another search, as one side of a join does for the other. So each search starts threads of its own once it has *permits*
//! for them, and lends those to others while it waits. Work on single batches, which is what a search mostly waits for, has half
//! of the permits to itself.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::prelude::SessionConfig;
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::cancel::Cancellation;
use crate::config::MraOptions;

/// Unless `mra.max_threads` is set, this many searches can run at once on `target_partitions` threads each.
const SEARCHES: usize = 4;

/// A session's permits. It is an extension of its config, so sessions that are made from one config share it.
#[derive(Debug, Default)]
pub(crate) struct ThreadLimit {
    searches: Arc<Permits>,
    batches: Arc<Permits>,
    /// The contexts of the queries that have asked for permits. Each lives as long as its query does.
    queries: Mutex<Vec<Weak<TaskContext>>>,
}

/// What some threads are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    /// One thread, for a batch or a few.
    Batch,
    /// Up to `target_partitions` threads.
    Search,
}

impl ThreadLimit {
    /// That of a session. Those that have none, as a worker's need not, share the process's.
    pub fn of(config: &SessionConfig) -> Arc<Self> {
        static PROCESS: LazyLock<Arc<ThreadLimit>> = LazyLock::new(Arc::default);
        config.get_extension().unwrap_or_else(|| Arc::clone(&PROCESS))
    }

    pub fn note_query(&self, context: &Arc<TaskContext>) {
        let mut queries = self.queries.lock();
        queries.retain(|known| known.strong_count() > 0 && known.as_ptr() != Arc::as_ptr(context));
        queries.push(Arc::downgrade(context));
    }

    /// Whether another query that shares the memory pool of `own` has not ended.
    pub fn has_queries_but(&self, own: &Arc<TaskContext>) -> bool {
        let live = Vec::from_iter(self.queries.lock().iter().filter_map(Weak::upgrade));
        live.iter().any(|other| !Arc::ptr_eq(other, own) && Arc::ptr_eq(other.memory_pool(), own.memory_pool()))
    }
}

#[derive(Debug, Default)]
struct Permits {
    /// Held by the first in line.
    queue: tokio::sync::Mutex<()>,
    taken: watch::Sender<usize>,
}

impl Permits {
    /// Waits until `least` of the `limit` are free, and takes up to `most`. The future must be polled, as it holds up the line.
    async fn take(&self, [least, most]: [usize; 2], limit: usize) -> usize {
        let _first = self.queue.lock().await;
        let free =
            self.taken.subscribe().wait_for(|taken| taken + least <= limit).await.map_or(most, |taken| limit - *taken);
        self.taken.send_modify(|taken| *taken += most.min(free));
        most.min(free)
    }

    fn give_back(&self, count: usize) {
        self.taken.send_modify(|taken| *taken -= count);
    }
}

/// Leave to work on some threads, until it is dropped.
#[derive(Debug)]
pub(crate) struct Permit {
    permits: Arc<Permits>,
    /// How many threads.
    pub count: usize,
    limit: usize,
    loan: Mutex<Loan>,
}

#[derive(Debug)]
struct Loan {
    /// The threads that are waiting.
    waiting: usize,
    /// The permits that are not lent.
    held: usize,
}

impl Permit {
    /// Waits its turn. The future must be polled or dropped, as it holds up the line.
    pub async fn new(work: Work, config: &SessionConfig) -> Self {
        let (all, partitions) = (ThreadLimit::of(config), config.target_partitions());
        let limit = match MraOptions::of(config.options()).max_threads {
            0 => SEARCHES * partitions,
            given => (given / 2).max(1),
        };
        let (permits, wanted) = if work == Work::Search { (&all.searches, partitions) } else { (&all.batches, 1) };
        let count = permits.take([1, wanted], limit).await;
        Self { permits: Arc::clone(permits), count, limit, loan: Mutex::new(Loan { waiting: 0, held: count }) }
    }

    /// Lets others work while this thread is in `wait`. The last of its threads to come back takes a new turn.
    pub fn lent<T>(&self, cancellation: &Cancellation, wait: impl FnOnce() -> T) -> Result<T> {
        let mut loan = self.loan.lock();
        loan.waiting += 1;
        self.permits.give_back(std::mem::take(&mut loan.held));
        drop(loan);
        let done = wait();
        let mut loan = self.loan.lock();
        loan.waiting -= 1;
        if loan.waiting == 0 && loan.held == 0 {
            loan.held = block_on(cancellation.unless_set(self.permits.take([self.count; 2], self.limit)))?;
        }
        Ok(done)
    }

    /// Whether other work of its kind has permits, or is in line for some.
    pub fn has_company(&self) -> bool {
        let held = self.loan.lock().held;
        *self.permits.taken.borrow() > held || self.permits.queue.try_lock().is_err()
    }

    /// Runs `work` once all other work of its kind has ended or is waiting, or else after `patience`. It then goes on without a
    /// new turn, since the next in line may need the memory that `work` has taken.
    pub fn alone<T>(&self, cancellation: &Cancellation, patience: Duration, work: impl FnOnce() -> T) -> Result<T> {
        self.permits.give_back(std::mem::take(&mut self.loan.lock().held));
        let take = |count: usize| cancellation.unless_set(self.permits.take([count; 2], self.limit));
        let taken = block_on_for(std::pin::pin!(take(self.limit)), Some(patience));
        self.loan.lock().held += match taken {
            Some(all) => all?,
            None => block_on(take(self.count))?,
        };
        let (done, mut loan) = (work(), self.loan.lock());
        let further = loan.held.saturating_sub(self.count);
        loan.held -= further;
        self.permits.give_back(further);
        Ok(done)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.permits.give_back(self.loan.get_mut().held);
    }
}

struct Unparker {
    thread: Thread,
    is_woken: AtomicBool,
}

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

/// Blocks this thread until `future` is ready. Unlike those of Tokio and `futures`, calls can nest, as they do when Rayon runs
/// another job on a thread that is in one.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    loop {
        if let Some(done) = block_on_for(future.as_mut(), None) {
            return done;
        }
    }
}

/// The items of `stream`, each of which it blocks for.
pub(crate) fn blocking_iter<S: Stream + Unpin>(mut stream: S) -> impl Iterator<Item = S::Item> {
    std::iter::from_fn(move || block_on(stream.next()))
}

/// Like [`block_on`], but gives up after `patience`. It needs no timer, which a host's runtime may lack.
pub(crate) fn block_on_for<T>(mut future: Pin<&mut impl Future<Output = T>>, patience: Option<Duration>) -> Option<T> {
    let unparker = Arc::new(Unparker { thread: std::thread::current(), is_woken: AtomicBool::new(false) });
    let (waker, deadline) = (Waker::from(Arc::clone(&unparker)), patience.map(|patience| Instant::now() + patience));
    loop {
        if let Poll::Ready(done) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(done);
        }
        while !unparker.is_woken.swap(false, Ordering::Acquire) {
            match deadline {
                Some(deadline) => std::thread::park_timeout(deadline.checked_duration_since(Instant::now())?),
                None => std::thread::park(),
            }
        }
    }
}
