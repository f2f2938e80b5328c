//! What a worker tells of itself: a log of its tasks, its health, and Prometheus metrics.
//!
//! None of them holds a query, a path, a value or an error's message, so none needs the token.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use datafusion::execution::runtime_env::RuntimeEnv;
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntGauge, Registry, TEXT_FORMAT, TextEncoder};
use tokio::sync::watch;
use tonic::body::Body;

/// Names the task whose plan a call carries.
pub(crate) const TASK_HEADER: &str = "mra-task";

pub(crate) struct Monitor {
    runtime: Arc<RuntimeEnv>,
    running: watch::Sender<usize>,
    is_stopping: AtomicBool,
    registry: Registry,
    tasks_running: IntGauge,
    tasks: IntCounter,
    failures: IntCounter,
    seconds: Histogram,
    memory: IntGauge,
    disk: IntGauge,
    pub refusals: IntCounter,
    pub sent_bytes: IntCounter,
}

impl Monitor {
    pub fn new(runtime: Arc<RuntimeEnv>) -> prometheus::Result<Self> {
        fn listed<T: Collector + Clone + 'static>(registry: &Registry, metric: T) -> prometheus::Result<T> {
            registry.register(Box::new(metric.clone())).map(|()| metric)
        }
        let registry = Registry::new_custom(Some("mra_worker".into()), None)?;
        let gauge = |name: &str, help: &str| listed(&registry, IntGauge::new(name, help)?);
        let counter = |name: &str, help: &str| listed(&registry, IntCounter::new(name, help)?);
        let seconds = HistogramOpts::new("task_duration_seconds", "From a task's plan to the end of its query.")
            .buckets(prometheus::exponential_buckets(0.01, 4.0, 10)?);
        Ok(Self {
            runtime,
            running: watch::Sender::new(0),
            is_stopping: AtomicBool::new(false),
            tasks_running: gauge("tasks_running", "Tasks whose queries have not ended.")?,
            tasks: counter("tasks_total", "Tasks that have been started.")?,
            failures: counter("task_failures_total", "Tasks that have ended with an error.")?,
            seconds: listed(&registry, Histogram::with_opts(seconds)?)?,
            memory: gauge("memory_reserved_bytes", "Memory that is reserved in the pool.")?,
            disk: gauge("spill_bytes", "Spill files on disk.")?,
            refusals: counter("refused_calls_total", "Calls with a wrong token or version.")?,
            sent_bytes: counter("sent_bytes_total", "Rows and replies that have been sent.")?,
            registry,
        })
    }

    /// The answer to a request for `path` that is no gRPC call.
    pub fn page(&self, path: &str) -> Response<Body> {
        let (status, text) = match path {
            "/health" if self.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
            "/health" => (StatusCode::OK, "ok\n".into()),
            "/metrics" => self.metrics().map_or_else(
                |error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
                |text| (StatusCode::OK, text),
            ),
            _ => (StatusCode::NOT_FOUND, "This is an MRA worker. It has /health and /metrics.\n".into()),
        };
        let mut response = Response::new(Body::new(text));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(TEXT_FORMAT));
        response
    }

    fn metrics(&self) -> prometheus::Result<String> {
        self.tasks_running.set(*self.running.borrow() as i64);
        self.memory.set(self.runtime.memory_pool.reserved() as i64);
        self.disk.set(self.runtime.disk_manager.used_disk_space() as i64);
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }

    /// Notes a new task, which lasts until the result is dropped.
    pub fn start(self: &Arc<Self>, name: &str) -> Running {
        log::info!("task {name} has started");
        self.tasks.inc();
        self.running.send_modify(|running| *running += 1);
        let (alive, ended) = oneshot::channel();
        let task = Arc::new(Task { name: name.into(), ended: ended.shared(), has_failed: AtomicBool::new(false) });
        Running { task, monitor: Arc::clone(self), start: Instant::now(), _alive: alive }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    /// Turns new queries away from now on, and waits for the tasks of the others to end.
    pub async fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        log::info!("stopping, with {} tasks to finish first", *self.running.borrow());
        // It fails only without a sender, and this is one.
        let _ = self.running.subscribe().wait_for(|running| *running == 0).await;
    }
}

/// One stage's share of a query.
#[derive(Debug)]
pub(crate) struct Task {
    pub name: String,
    /// Ready once the coordinator has finished with it, or has gone.
    pub ended: Shared<oneshot::Receiver<()>>,
    has_failed: AtomicBool,
}

impl Task {
    pub fn fail(&self) {
        self.has_failed.store(true, Ordering::Relaxed);
    }
}

/// Ends its task when it is dropped.
pub(crate) struct Running {
    pub task: Arc<Task>,
    monitor: Arc<Monitor>,
    start: Instant,
    _alive: oneshot::Sender<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        let (Task { name, has_failed, .. }, seconds) = (&*self.task, self.start.elapsed().as_secs_f64());
        if has_failed.load(Ordering::Relaxed) {
            log::warn!("task {name} has failed after {seconds:.3} s; its coordinator has the error");
            self.monitor.failures.inc();
        } else {
            log::info!("task {name} has ended after {seconds:.3} s");
        }
        self.monitor.seconds.observe(seconds);
        self.monitor.running.send_modify(|running| *running -= 1);
    }
}
