//! The threads of one operator.

use std::sync::Arc;

use arrow::error::ArrowError;
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::Result;

/// The search goes a few calls deeper for each attribute of a region.
const STACK_BYTES: usize = 32 << 20;

/// Work was ended early by its caller, as a search is by its [`Sink`](crate::Sink).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stopped;

/// A pool of threads, which end with its last copy.
#[derive(Clone)]
pub struct Threads(Arc<ThreadPool>);

impl Threads {
    /// Starts so many, and at least one.
    pub fn new(count: usize) -> Result<Self> {
        Self::running_in(count, |main| main())
    }

    /// Likewise, where each thread's whole life is a call inside `around`, which can set up what is local to it.
    pub fn running_in(count: usize, around: impl Fn(Box<dyn FnOnce()>) + Clone + Send + 'static) -> Result<Self> {
        let builder = ThreadPoolBuilder::new().num_threads(count.max(1)).spawn_handler(|thread| {
            let (around, builder) = (around.clone(), std::thread::Builder::new().name("mra-search".into()));
            builder.stack_size(STACK_BYTES).spawn(move || around(Box::new(|| thread.run()))).map(drop)
        });
        Ok(Self(Arc::new(builder.build().map_err(|error| ArrowError::ExternalError(error.into()))?)))
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.current_num_threads()
    }

    /// Runs `work` on one of them, so that its parallel iterators use the others.
    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        self.0.install(work)
    }

    /// What `work` makes of each of a few large `items`, in their order.
    pub fn map<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        work: impl Fn(T) -> R + Send + Sync,
    ) -> Vec<R> {
        let items = Vec::from_iter(items);
        self.run(|| items.into_par_iter().with_max_len(1).map(work).collect())
    }
}
