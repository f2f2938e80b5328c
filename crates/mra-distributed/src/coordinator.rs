//! Setting a session up to use workers.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, config_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse as TaskCount, DistributedConfig, DistributedExt,
    ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse, SessionStateBuilderExt, WorkerResolver,
    get_distributed_worker_resolver,
};
use datafusion_mra::cluster::{self, Role};
use futures::future::join_all;
use url::Url;

use crate::Token;
use crate::addresses::Address;
use crate::assignment::route;
use crate::codec::OperatorCodec;
use crate::connections::{Connections, is_refusal};
use crate::planner::ClusterPlanner;
use crate::scans::Scan;
use crate::settings::ClusterOptions;
use crate::shape::is_shuffle;

/// The side of a cluster that plans queries and collects their results.
///
/// A query runs on the workers that are up, and again if it loses one before its first row. The session's
/// [listener](datafusion_mra::on_notice) is told of both.
#[derive(Clone, Debug)]
pub struct Coordinator {
    addresses: Vec<Address>,
    connections: Connections,
}

impl Coordinator {
    /// Each URL is `http://host:port`, `https://host:port` or just `host:port`. The workers call
    /// each other by these too. `dns://name:port` stands for a worker at each of the name's addresses, and is
    /// looked up for each query. Nothing connects yet.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let mut known = Vec::new();
        for text in urls {
            let url = Address::parse(text.as_ref().trim())?;
            if known.contains(&url) {
                return config_err!("the worker {} is listed twice", text.as_ref());
            }
            known.push(url);
        }
        if known.is_empty() {
            return config_err!("a cluster needs at least one worker");
        }
        Ok(Self { addresses: known, connections: Connections::default() })
    }

    /// Presents `token` to the workers.
    #[must_use]
    pub fn with_token(self, token: Token) -> Self {
        Self { connections: Connections::new(Some(token)), ..self }
    }

    /// Fails, naming it, if a worker is down, refuses the token or is of another version.
    pub async fn check(&self) -> Result<()> {
        self.available().await.without_refusals()?.missing.into_iter().next().map_or(Ok(()), Err)
    }

    /// How many workers are up, and a sentence on each that is not. Fails if one refuses the token or is of another version.
    pub async fn status(&self) -> Result<(usize, Vec<String>)> {
        self.available().await.without_refusals().map(|workers| (workers.urls.len(), workers.reasons()))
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
        Workers::default().set_in(config);
        config.set_distributed_channel_resolver(self.connections.clone());
    }

    /// The workers as they are listed now, whether they are up or not.
    pub(crate) async fn listed(&self) -> Workers {
        let mut workers = Workers::default();
        for found in join_all(self.addresses.iter().map(Address::urls)).await {
            match found {
                Ok(urls) => {
                    urls.into_iter().for_each(|url| workers.urls.extend((!workers.urls.contains(&url)).then_some(url)))
                }
                Err(error) => workers.missing.push(error),
            }
        }
        workers
    }

    /// Those that answer.
    pub(crate) async fn available(&self) -> Workers {
        let Workers { urls: listed, mut missing } = self.listed().await;
        self.connections.keep_only(&listed);
        let (answers, mut urls) = (join_all(listed.iter().map(|url| self.connections.greet(url))).await, Vec::new());
        for (url, answer) in listed.into_iter().zip(answers) {
            answer.map_or_else(|error| missing.push(error), |()| urls.push(url));
        }
        Workers { urls, missing }
    }
}

/// The workers that a query can use, and why it cannot use the others.
#[derive(Default)]
pub(crate) struct Workers {
    pub urls: Vec<Url>,
    pub missing: Vec<DataFusionError>,
}

impl Workers {
    /// Fails if one has refused, since that is a mistake to mend and no passing fault.
    pub fn without_refusals(mut self) -> Result<Self> {
        self.missing.iter().position(is_refusal).map_or(Ok(()), |at| Err(self.missing.swap_remove(at))).map(|()| self)
    }

    /// A sentence for each that is missing.
    pub fn reasons(&self) -> Vec<String> {
        self.missing.iter().map(|error| error.find_root().message().into_owned()).collect()
    }

    /// The most tasks that a stage has. A lone worker gets two, since a plan of single tasks would not leave this process.
    pub fn tasks(&self) -> usize {
        self.urls.len().max(2)
    }

    /// Makes `config` plan for these.
    pub fn set_in(&self, config: &mut SessionConfig) {
        config.set_distributed_worker_resolver(TaskLimit(self.tasks()));
    }
}

/// datafusion-distributed only counts these URLs, since [`route`] chooses where a task runs.
struct TaskLimit(usize);

impl WorkerResolver for TaskLimit {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(vec![Url::parse("http://worker.invalid").map_err(|error| DataFusionError::External(error.into()))?; self.0])
    }
}

fn task_count(DesiredTaskCountEvent { plan, session_config }: DesiredTaskCountEvent) -> Option<Result<TaskCount>> {
    if let Some(scan) = Scan::of(plan.as_ref()) {
        return Some(Ok(scan.tasks(session_config).map_or(TaskCount::maximum(1), TaskCount::desired)));
    }
    match cluster::role(plan.as_ref())? {
        Role::Phase(parts) => Some(Ok(TaskCount::desired(parts))),
        Role::Transform if is_after_shuffle(plan) => {
            let workers = get_distributed_worker_resolver(session_config).and_then(|resolver| resolver.get_urls());
            Some(workers.map(|urls| TaskCount::desired(urls.len())))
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
