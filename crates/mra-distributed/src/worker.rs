//! Serving a session's functions and object stores to coordinators.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, config_err, internal_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion_distributed::{
    DistributedExt, DistributedTaskContext, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
    WorkerSessionBuilder,
};
use datafusion_mra::cluster::{self, Task};
use futures::FutureExt;
use futures::channel::oneshot;
use http::Request;
use http_body_util::BodyExt;
use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tower::{ServiceExt, service_fn};

use crate::access::{self, Token, VERSION};
use crate::codec::{Decoder, OperatorCodec};
use crate::connections::{Connections, PING_EVERY, PING_TIMEOUT};
use crate::settings;
use crate::supervised::{Ended, supervised};

tokio::task_local! {
    /// Signals the end of the call that is being served.
    static ENDED: Ended;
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
    pub async fn serve(self, listener: TcpListener) -> Result<()> {
        self.check_address(listener.local_addr()?)?;
        let sessions = Sessions { host: self.context.clone(), connections: Connections::new(self.token.clone()) };
        let tasks = datafusion_distributed::Worker::from_session_builder(sessions)
            .with_runtime_env(self.context.runtime_env())
            .with_version(VERSION.as_str())
            .into_worker_server();
        let guarded = service_fn(move |request: Request<Body>| {
            let (allowed, tasks) = (access::check(request.headers(), self.token.as_ref()), tasks.clone());
            async move {
                if let Err(refusal) = allowed {
                    return Ok(refusal.into_http());
                }
                // The coordinator keeps the request that carries a plan open for as long as its query runs.
                let (alive, ended) = oneshot::channel::<()>();
                let hold = move |frame| {
                    let _alive = &alive;
                    frame
                };
                ENDED.scope(ended.shared(), tasks.oneshot(request.map(|body| body.map_frame(hold)))).await
            }
        });
        Server::builder()
            .http2_keepalive_interval(Some(PING_EVERY))
            .http2_keepalive_timeout(Some(PING_TIMEOUT))
            .serve_with_incoming(guarded, TcpIncoming::from(listener).with_nodelay(Some(true)))
            .await
            .map_err(|error| DataFusionError::External(error.into()))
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
            config.set_extension(Arc::new(Task { index: task.task_index, count: task.task_count }));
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
    let Ok(ended) = ENDED.try_with(Ended::clone) else { return internal_err!("a plan has come from outside a call") };
    supervised(mra_files::with_guarded_scans(event.plan)?, &ended).map(WorkerPlanRewriteEventResponse::new)
}
