//! Setting a session up to use workers.

use std::any::Any;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use datafusion::common::{Result, config_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse as TaskCount, DistributedConfig, DistributedExt,
    RouteTasksEvent, RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
    SessionStateBuilderExt, WorkerResolver,
};
use datafusion_mra::cluster::{self, Role};
use url::Url;

use crate::Token;
use crate::codec::OperatorCodec;
use crate::connections::Connections;
use crate::planner::ClusterPlanner;
use crate::scans::Scan;
use crate::settings::ClusterOptions;
use crate::shape::is_shuffle;

/// The side of a cluster that plans queries and collects their results.
#[derive(Clone, Debug)]
pub struct Coordinator {
    urls: Vec<Url>,
    connections: Connections,
}

impl Coordinator {
    /// Each URL is `http://host:port`, `https://host:port` or just `host:port`. The workers call
    /// each other by these too. Nothing connects yet.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let mut known = Vec::new();
        for text in urls {
            let url = worker_url(text.as_ref().trim())?;
            if known.contains(&url) {
                return config_err!("the worker {} is listed twice", text.as_ref());
            }
            known.push(url);
        }
        if known.is_empty() {
            return config_err!("a cluster needs at least one worker");
        }
        Ok(Self { urls: known, connections: Connections::default() })
    }

    /// Presents `token` to the workers.
    #[must_use]
    pub fn with_token(self, token: Token) -> Self {
        Self { connections: Connections::new(Some(token)), ..self }
    }

    /// Fails, naming it, if a worker is down, refuses the token or is of another version.
    /// Every query that uses the workers starts with this.
    pub async fn check(&self) -> Result<()> {
        futures::future::try_join_all(self.urls.iter().map(|url| self.connections.greet(url))).await.map(drop)
    }

    /// Makes `context` run its large queries on the workers, and installs MRA if it is not yet.
    ///
    /// It wraps the context's query planner, so a host sets its own first. A second call only changes the
    /// workers. The first forgets prepared statements.
    pub fn install(&self, context: &SessionContext) {
        datafusion_mra::install(context);
        let state = context.state_ref();
        let mut state = state.write();
        datafusion_mra::cluster::expect_workers(state.config_mut());
        // The config cannot tell, since it may have been copied from another session.
        if !(state.query_planner().as_ref() as &dyn Any).is::<ClusterPlanner>() {
            let planner = Arc::new(ClusterPlanner(Arc::clone(state.query_planner())));
            let optimizer = state.config_options().optimizer.clone();
            *state = SessionStateBuilder::from(state.clone())
                .with_session_id(state.session_id().into())
                .with_distributed_planner()
                .with_query_planner(planner)
                .with_distributed_user_codec(OperatorCodec)
                .with_distributed_desired_task_count_handler(task_count)
                .with_distributed_scale_up_leaf_node_handler(divide_scan)
                .with_distributed_route_tasks_handler(route)
                .build();
            // The planner joins scalar subqueries itself, only where that is needed and gives the same.
            state.config_mut().options_mut().optimizer = optimizer;
            let settings = ClusterOptions::of(state.config_options());
            state.config_mut().options_mut().extensions.insert(settings);
            // Rows travel coded, and to halve their size again takes longer than a fast network does.
            if let Some(options) = state.config_mut().options_mut().extensions.get_mut::<DistributedConfig>() {
                options.compression = "none".into();
            }
        }
        let config = state.config_mut();
        config.set_extension(Arc::new(self.clone()));
        config.set_distributed_worker_resolver(Listed(self.urls.iter().cycle().take(self.tasks()).cloned().collect()));
        config.set_distributed_channel_resolver(self.connections.clone());
    }

    /// The most tasks that a stage has. A lone worker gets two, since a plan of single tasks would not leave this process.
    pub(crate) fn tasks(&self) -> usize {
        self.urls.len().max(2)
    }
}

fn worker_url(text: &str) -> Result<Url> {
    let url = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{text}") });
    match url {
        Ok(url)
            if ["http", "https"].contains(&url.scheme())
                && url.as_str() == url.origin().ascii_serialization() + "/" =>
        {
            Ok(url)
        }
        _ => config_err!("a worker's URL is http://HOST:PORT or https://HOST:PORT, not '{text}'"),
    }
}

struct Listed(Vec<Url>);

impl WorkerResolver for Listed {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

fn task_count(DesiredTaskCountEvent { plan, session_config }: DesiredTaskCountEvent) -> Option<Result<TaskCount>> {
    if let Some(scan) = Scan::of(plan.as_ref()) {
        return Some(Ok(scan.tasks(session_config).map_or(TaskCount::maximum(1), TaskCount::desired)));
    }
    match cluster::role(plan.as_ref())? {
        Role::Phase(parts) => Some(Ok(TaskCount::desired(parts))),
        Role::Transform if is_after_shuffle(plan) => {
            Some(Ok(TaskCount::desired(session_config.get_extension::<Coordinator>()?.tasks())))
        }
        _ => None,
    }
}

/// Whether its slices come from a shuffle, and not from a crawl, which has its own number of tasks.
fn is_after_shuffle(plan: &Arc<dyn ExecutionPlan>) -> bool {
    let is_crawl = matches!(cluster::role(plan.as_ref()), Some(Role::Phase(_)));
    is_shuffle(plan) || (!is_crawl && plan.children().into_iter().any(is_after_shuffle))
}

fn divide_scan(event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    Some(Scan::of(event.plan.as_ref())?.divided(event.plan, event.task_count).map(ScaleUpLeafNodeEventResponse::new))
}

/// The tasks of one number go to one worker in every stage, so that a crawl's rows stay where they
/// were read. Where the numbering starts differs from query to query, each of which has its own context.
fn route(event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
    let urls = &event.task_ctx.session_config().get_extension::<Coordinator>()?.urls;
    let first =
        BuildHasherDefault::<DefaultHasher>::default().hash_one(Arc::as_ptr(&event.task_ctx)) as usize % urls.len();
    Some(Ok(RouteTasksEventResponse::new(urls.iter().cycle().skip(first).take(event.task_count).cloned().collect())))
}
