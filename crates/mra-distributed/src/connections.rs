//! Calls to workers, from the coordinator or from another worker. Every error names the worker.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest, GetWorkerInfoResponse,
    SetPlanRequest, TaskKey, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::future::ready;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Request};
use parking_lot::Mutex;
use tonic::body::Body;
use tonic::transport::{Channel, ClientTlsConfig};
use tonic::{Code, Status};
use tower::ServiceExt;
use url::Url;

use crate::access::{self, Token, VERSION};
use crate::assignment::Assignment;
use crate::keep_alive::keep_alive;
use crate::monitor::TASK_HEADER;
use crate::settings;

/// How long a worker has to answer before a query starts.
pub(crate) const GREETING: Duration = Duration::from_secs(5);
/// A peer that hangs, or whose machine has gone, is noticed within the sum of these.
pub(crate) const PING_EVERY: Duration = Duration::from_secs(3);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(12);
/// Streams share a connection, and those that wait for their readers must not use up its window.
const CONNECTION_WINDOW: u32 = 1 << 30;
const STREAM_WINDOW: u32 = 8 << 20;
/// An error travels in a header, and one over the limit breaks its connection.
pub(crate) const MOST_HEADER_BYTES: u32 = 1 << 28;

// An error keeps only its text on the way from one worker to the next, so these words tell its kind.
const IS_DOWN: &str = "is down or out of reach";
const REFUSES: &str = "cannot be used";

/// Whether some process could not reach a worker.
pub(crate) fn is_loss(error: &DataFusionError) -> bool {
    error.message().contains(IS_DOWN)
}

/// Whether a greeting has failed for a wrong token or version.
pub(crate) fn is_refusal(error: &DataFusionError) -> bool {
    error.message().contains(REFUSES)
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Connections {
    token: Option<Token>,
    /// Each connects on first use, and again after it has broken.
    channels: Arc<Mutex<HashMap<Url, Channel>>>,
}

impl Connections {
    pub fn new(token: Option<Token>) -> Self {
        Self { token, channels: Arc::default() }
    }

    /// Fails unless the worker is up, takes the token, and is of this version.
    pub async fn greet(&self, url: &Url) -> Result<()> {
        let ask =
            || async { self.get_worker_client_for_url(url).await?.get_worker_info(GetWorkerInfoRequest {}).await };
        let ask_twice = async {
            // A connection from before a restart may not yet be known to be broken.
            if let Ok(info) = ask().await {
                return Ok(info);
            }
            self.channels.lock().remove(url);
            ask().await
        };
        match tokio::time::timeout(GREETING, ask_twice).await {
            Ok(Ok(info)) if info.version == *VERSION => Ok(()),
            Ok(Ok(info)) => {
                Err(exec_datafusion_err!("{} {REFUSES}: {}", name(url), access::mismatch(&info.version, &VERSION)))
            }
            Ok(Err(error)) => Err(error),
            Err(_) => {
                self.channels.lock().remove(url);
                Err(exec_datafusion_err!(
                    "{} {IS_DOWN}: it did not answer within {} seconds",
                    name(url),
                    GREETING.as_secs()
                ))
            }
        }
    }

    /// Closes the connections to all other workers, once their calls have ended.
    pub fn keep_only(&self, urls: &[Url]) {
        self.channels.lock().retain(|url, _| urls.contains(url));
    }

    fn channel(&self, url: &Url) -> Result<Channel, Box<dyn Error>> {
        let mut channels = self.channels.lock();
        if let Some(known) = channels.get(url) {
            return Ok(known.clone());
        }
        let mut endpoint = Channel::from_shared(url.to_string())?
            .connect_timeout(GREETING)
            .http2_keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(PING_TIMEOUT)
            .http2_max_header_list_size(MOST_HEADER_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_stream_window_size(STREAM_WINDOW);
        if url.scheme() == "https" {
            endpoint = endpoint.tls_config(ClientTlsConfig::new().with_native_roots())?;
        }
        Ok(channels.entry(url.clone()).or_insert(endpoint.connect_lazy()).clone())
    }
}

#[async_trait]
impl ChannelResolver for Connections {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let token = self.token.clone();
        let sign = move |mut request: Request<Body>| {
            access::sign(request.headers_mut(), token.as_ref());
            request
        };
        let channel = self.channel(url).map_err(|error| unreachable(url, error.as_ref()))?;
        let channel = BoxCloneSyncChannel::new(channel.map_request(sign));
        Ok(Box::new(Named { client: create_worker_client(channel.clone()), channel, url: url.clone() }))
    }
}

fn name(url: &Url) -> String {
    format!("the worker at {}", url.as_str().trim_end_matches('/'))
}

/// The innermost cause is the one that says what happened.
fn unreachable(url: &Url, error: &dyn Error) -> DataFusionError {
    let cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
    let cause = cause.map_or_else(|| error.to_string(), ToString::to_string);
    exec_datafusion_err!("{} {IS_DOWN}: {cause}", name(url))
}

/// `error`, which came from `url`, with the name of the worker at fault.
fn blamed(error: DataFusionError, url: &Url) -> DataFusionError {
    let status = if let DataFusionError::External(cause) = &error { cause.downcast_ref::<Status>() } else { None };
    let named = match status {
        Some(status) if matches!(status.code(), Code::Unauthenticated | Code::FailedPrecondition) => {
            exec_datafusion_err!("{} {REFUSES}: {}", name(url), status.message())
        }
        Some(status) if status.source().is_some() => unreachable(url, status),
        Some(status) if status.code() == Code::Unavailable => {
            exec_datafusion_err!("{} {IS_DOWN}: {}", name(url), status.message())
        }
        Some(status) => exec_datafusion_err!("{} failed: {} ({:?})", name(url), status.message(), status.code()),
        // This worker has only passed on the failure of another.
        None if is_blamed(&error) => return error,
        None => error.context(format!("on {}", name(url))),
    };
    DataFusionError::Collection(vec![named])
}

/// Whether [`blamed`] has been through `error`. A custom type would not survive the trip from one worker to the
/// next, so the mark is a collection of one error, which DataFusion never makes and which reads as that error.
fn is_blamed(error: &DataFusionError) -> bool {
    match error {
        DataFusionError::Collection(errors) => errors.len() == 1,
        DataFusionError::Context(_, inner) => is_blamed(inner),
        DataFusionError::Shared(inner) => is_blamed(inner),
        _ => false,
    }
}

struct Named {
    client: Box<dyn WorkerChannel>,
    channel: BoxCloneSyncChannel,
    url: Url,
}

impl Named {
    fn blaming<T: 'static>(&self, stream: BoxStream<'static, Result<T>>) -> BoxStream<'static, Result<T>> {
        let url = self.url.clone();
        stream.map_err(move |error| blamed(error, &url)).boxed()
    }
}

#[async_trait]
impl WorkerChannel for Named {
    async fn coordinator_channel(
        &mut self,
        mut headers: HeaderMap,
        plan: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let _sending = Assignment::of(context).map(|assignment| assignment.sending());
        let TaskKey { query_id, stage_id, task_number } = plan.task_key;
        let name = HeaderValue::try_from(format!("{}/{stage_id}/{task_number}", query_id.simple()));
        headers.insert(TASK_HEADER, name.map_err(|error| DataFusionError::External(error.into()))?);
        settings::write(context.session_config().options(), &mut headers)?;
        // The messages last as long as the query does.
        let alive = keep_alive(create_worker_client(self.channel.clone()), &plan);
        let hold = move |_: &CoordinatorToWorkerMsg| {
            let _alive = &alive;
        };
        let messages = messages.inspect(hold).boxed();
        let replies = self.client.coordinator_channel(headers, plan, messages, metrics, context).await;
        let replies = self.blaming(replies.map_err(|error| blamed(error, &self.url))?);
        // The replies hold only metrics. Rows that are cut short have an error of their own, so a worker that has sent all its rows may go.
        let needs_metrics = Assignment::of(context).is_some_and(|assignment| assignment.needs_metrics);
        Ok(replies.take_while(move |reply| ready(needs_metrics || reply.is_ok())).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        if let Some(assignment) = Assignment::of(context) {
            assignment.all_sent().await;
        }
        let streams = self.client.execute_task(headers, request, metrics, context).await;
        Ok(streams.map_err(|error| blamed(error, &self.url))?.into_iter().map(|stream| self.blaming(stream)).collect())
    }

    async fn get_worker_info(&mut self, request: GetWorkerInfoRequest) -> Result<GetWorkerInfoResponse> {
        self.client.get_worker_info(request).await.map_err(|error| blamed(error, &self.url))
    }
}
