//! Serving a session's functions and object stores to coordinators.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, config_err, internal_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion_distributed::{
    DistributedExt, DistributedTaskContext, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
    WorkerSessionBuilder,
};
use datafusion_mra::cluster;
use futures::FutureExt;
use http::{Method, Request, Response, Version};
use http_body_util::BodyExt;
use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::transport::Server;
use tonic::transport::server::{TcpConnectInfo, TcpIncoming};
use tonic::{Code, Status};
use tower::util::BoxCloneSyncService;
use tower::{ServiceExt, service_fn};

use crate::access::{self, Token, VERSION};
use crate::codec::{Decoder, OperatorCodec};
use crate::connections::{Connections, MOST_HEADER_BYTES, PING_EVERY, PING_TIMEOUT};
use crate::monitor::{Monitor, TASK_HEADER, Task};
use crate::settings;
use crate::supervised::supervised;

/// How long a worker that has no tasks left waits for its connections to close.
const CLOSING: Duration = Duration::from_secs(2);

tokio::task_local! {
    /// The task whose plan is being decoded.
    static TASK: Arc<Task>;
}

/// The side of a cluster that runs tasks. Whoever can call it can read and write any file that its process can.
#[derive(Clone)]
pub struct Worker {
    context: SessionContext,
    token: Option<Token>,
}

impl std::fmt::Debug for Worker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Worker").field("token", &self.token).finish_non_exhaustive()
    }
}

impl Worker {
    /// Tasks get the functions, transformations, object stores, memory pool and `target_partitions`
    /// of `context`, in which this installs MRA. Their other settings are the coordinator's.
    pub fn new(context: &SessionContext) -> Self {
        datafusion_mra::install(context);
        Self { context: context.clone(), token: None }
    }

    /// Refuses every call that lacks `token`, and presents it to the other workers.
    #[must_use]
    pub fn with_token(self, token: Token) -> Self {
        Self { token: Some(token), ..self }
    }

    /// Fails if it may not listen on `address`: without a token, only loopback is allowed.
    pub fn check_address(&self, address: SocketAddr) -> Result<()> {
        if self.token.is_none() && !address.ip().to_canonical().is_loopback() {
            return config_err!(
                "a worker reads any file for whoever calls it, so to listen on {address} it needs a token (MRA_TOKEN)"
            );
        }
        Ok(())
    }

    /// Accepts connections until it is dropped. It fails at once if the [address](Self::check_address) is not allowed.
    ///
    /// The same port answers `GET /health` and `GET /metrics`, without the token. Tasks are logged through the `log` crate.
    pub async fn serve(self, listener: TcpListener) -> Result<()> {
        self.serve_until(listener, std::future::pending()).await
    }

    /// Like [`serve`](Self::serve). Once `stop` is ready it turns new queries away, and returns when the others have ended.
    pub async fn serve_until(self, listener: TcpListener, stop: impl Future<Output = ()>) -> Result<()> {
        self.check_address(listener.local_addr()?)?;
        let monitor = Monitor::new(self.context.runtime_env()).map_err(|error| DataFusionError::External(error.into()));
        let sessions = Sessions { host: self.context.clone(), connections: Connections::new(self.token.clone()) };
        let tasks = datafusion_distributed::Worker::from_session_builder(sessions)
            .with_runtime_env(self.context.runtime_env())
            .with_version(VERSION.as_str())
            .into_worker_server();
        let (monitor, tasks) = (Arc::new(monitor?), BoxCloneSyncService::new(tasks));
        let calls = Calls { token: self.token, monitor: Arc::clone(&monitor), tasks };
        let idle = async {
            stop.await;
            monitor.stop().await
        };
        let idle = idle.shared();
        let server = Server::builder()
            .accept_http1(true)
            .http2_max_header_list_size(MOST_HEADER_BYTES)
            .http2_keepalive_interval(Some(PING_EVERY))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .serve_with_incoming_shutdown(
                service_fn(move |request| calls.clone().answer(request)),
                TcpIncoming::from(listener).with_nodelay(Some(true)),
                idle.clone(),
            );
        tokio::select! {
            outcome = server => outcome.map_err(|error| DataFusionError::External(error.into())),
            () = idle.then(|()| tokio::time::sleep(CLOSING)) => Ok(()),
        }
    }
}

/// Answers every request.
#[derive(Clone)]
struct Calls {
    token: Option<Token>,
    monitor: Arc<Monitor>,
    tasks: BoxCloneSyncService<Request<Body>, Response<Body>, Infallible>,
}

impl Calls {
    async fn answer(self, request: Request<Body>) -> Result<Response<Body>, Infallible> {
        let Self { token, monitor, tasks } = self;
        // A web page can make a browser send HTTP/1 to a worker on loopback, which may have no token.
        if request.version() != Version::HTTP_2 || request.method() != Method::POST {
            return Ok(monitor.page(request.uri().path()));
        }
        if let Err(refusal) = access::check(request.headers(), token.as_ref()) {
            let caller = request.extensions().get::<TcpConnectInfo>().and_then(TcpConnectInfo::remote_addr);
            let caller = caller.map_or_else(|| "an unknown address".into(), |address| address.to_string());
            log::warn!("this worker has refused a call from {caller}, as {}", refusal.message());
            monitor.refusals.inc();
            return Ok(refusal.into_http());
        }
        // Every query starts with this call, so those that are under way go on.
        if monitor.is_stopping() && request.uri().path().ends_with("/GetWorkerInfo") {
            return Ok(Status::unavailable("it is stopping").into_http());
        }
        let response = match request.headers().get(TASK_HEADER).and_then(|name| name.to_str().ok()) {
            Some(name) => {
                // The coordinator keeps the request that carries a plan open for as long as its query runs.
                let running = Arc::new(monitor.start(name));
                let held = Arc::clone(&running);
                let hold = move |frame| {
                    let _held = &held;
                    frame
                };
                let call = tasks.oneshot(request.map(|body| Body::new(body.map_frame(hold))));
                let response = TASK.scope(Arc::clone(&running.task), call).await?;
                if Status::from_header_map(response.headers()).is_some_and(|status| status.code() != Code::Ok) {
                    running.task.fail();
                }
                response
            }
            None => tasks.oneshot(request).await?,
        };
        Ok(response.map(|body| {
            Body::new(body.map_frame(move |frame| {
                monitor.sent_bytes.inc_by(frame.data_ref().map_or(0, |data| data.len() as u64));
                frame
            }))
        }))
    }
}

/// Makes a session for each task.
struct Sessions {
    host: SessionContext,
    connections: Connections,
}

#[async_trait]
impl WorkerSessionBuilder for Sessions {
    async fn build_session_state(&self, mut call: WorkerQueryContext) -> Result<SessionState> {
        let (host, mut config) = (self.host.state(), call.builder.config().take().unwrap_or_default());
        if let Some(task) = config.get_extension::<DistributedTaskContext>() {
            config.set_extension(Arc::new(cluster::Task { index: task.task_index, count: task.task_count }));
        }
        let config = config
            .with_target_partitions(host.config().target_partitions())
            .with_distributed_user_codec(OperatorCodec)
            .with_distributed_channel_resolver(self.connections.clone())
            .with_distributed_worker_plan_rewrite_handler(supervise);
        cluster::decoding_session(&host, config, &settings::read(&call.headers)).map(Decoder::added_to)
    }
}

fn supervise(event: WorkerPlanRewriteEvent) -> Result<WorkerPlanRewriteEventResponse> {
    let Ok(task) = TASK.try_with(Arc::clone) else { return internal_err!("a plan has come from outside a call") };
    supervised(mra_files::with_guarded_scans(event.plan)?, &task).map(WorkerPlanRewriteEventResponse::new)
}
