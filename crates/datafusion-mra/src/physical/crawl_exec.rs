//! Runs [`Crawl`](crate::logical::Crawl): codes every input partition at once, then searches the lattice on all cores.
//!
//! On a cluster it is the last of [four phases](super::crawl::distributed), and searches what the other tasks send it.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::Boundedness;
use futures::{FutureExt, TryStreamExt};
use mra_cube::Goal;
use mra_cube::distributed::ValueStatistics;

use super::crawl::distributed::DistributedCrawl;
use super::crawl::load::Loaded;
use super::crawl::message::{MessageKind, ShuffleMessage};
use super::crawl::message_buffer::MessageBuffer;
use super::crawl::output::Output;
use super::crawl::search::Search;
use super::crawl::search_input::SearchInput;
use super::crawl::top_k::TopKStages;
use super::crawl::totals::Totals;
use super::crawl::wholes::Wholes;
use super::dictionary_scan::with_dictionaries;
use super::run::{BatchSender, Batches, Run, blocking, joined};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, Operation};

#[derive(Clone, Debug)]
pub(crate) struct CrawlExec {
    pub base: Base,
    pub search: Arc<Search>,
    pub top_k: Option<Arc<TopKStages>>,
    /// Set on a cluster, where the input is shuffle messages and not the table.
    pub distributed: Option<Arc<DistributedCrawl>>,
}

impl UnaryExec for CrawlExec {
    fn details(&self) -> Details {
        self.search.node.details().into_iter().chain(self.top_k.iter().flat_map(|top_k| top_k.details())).collect()
    }

    fn gathers(&self) -> bool {
        true
    }

    fn output_boundedness(&self, input: Boundedness) -> Boundedness {
        if self.distributed.is_some() { Boundedness::Bounded } else { input }
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(match self.distributed.clone() {
            Some(distributed) => run.spawn(|run, sender| self.search_jobs(distributed, run, sender)),
            None => run.spawn(|run, sender| self.search_table(run, sender)),
        })
    }
}

impl CrawlExec {
    async fn search_table(self: Arc<Self>, run: Arc<Run>, sender: BatchSender) -> Result<()> {
        let run = with_dictionaries(&self.search.only_coded(), &run).await;
        let partitions = run.input.output_partitioning().partition_count();
        let wholes = Arc::new(Wholes::new(&self.search, &run)?);
        let load = |partition| {
            let load = Loaded::partition(
                Arc::clone(&self.search),
                Arc::clone(&wholes),
                Arc::clone(&run),
                partition,
                partitions,
            );
            joined(SpawnedTask::spawn(load)).map(Result::flatten)
        };
        let inputs = futures::future::try_join_all((0..partitions).map(load)).await?;
        let search = move || {
            let (_timer, search) = (run.baseline.elapsed_compute().timer(), &*self.search);
            let rows = SearchInput::new(inputs, search, &wholes, &run)?;
            let totals = Totals::new(search, &rows)?;
            let output = Output::begin(search, self.top_k.as_deref(), &run, sender, &totals)?;
            rows.search(&totals.goal(search, output.best.as_ref())?, &|cube, part, goal| {
                let goal = search.within(cube.values(), goal);
                output.search(cube, part, &goal)
            })
        };
        blocking(search).await
    }

    /// A top-k search keeps one floor across the jobs. Whatever is below it is not among the best of all tasks either.
    async fn search_jobs(
        self: Arc<Self>,
        distributed: Arc<DistributedCrawl>,
        run: Arc<Run>,
        sender: BatchSender,
    ) -> Result<()> {
        let (mut messages, mut buffer) = (ShuffleMessage::all_for(&run)?, MessageBuffer::new("CrawlExec", &run));
        let (mut statistics, mut totals, mut wholes) = (None, None::<Totals>, None);
        while let Some(message) = messages.try_next().await? {
            match message.kind() {
                MessageKind::Job(job) => buffer.push(job, message, &run)?,
                MessageKind::ValueStatistics => {
                    statistics = Some(ValueStatistics::from_arrays(&self.search.spec, &message.open()?))
                }
                MessageKind::Wholes => wholes = Some(message),
                // A task that has several parts gets the totals of each, and only one has the slice.
                _ if totals.as_ref().is_some_and(|totals| totals.slice.is_some()) => {}
                _ => totals = Some(Totals::from_arrays(&self.search, message.open()?)?),
            }
        }
        let Some((statistics, totals)) = statistics.zip(totals) else { return Ok(()) };
        let search = move || {
            let _timer = run.baseline.elapsed_compute().timer();
            let output = Output::begin(&self.search, self.top_k.as_deref(), &run, sender, &totals)?;
            let (sent, wholes) = (wholes, Wholes::new(&self.search, &run)?);
            sent.into_iter().try_for_each(|message| wholes.add_arrays(&self.search, &message.open()?))?;
            for (number, job) in distributed.jobs(&statistics)?.into_iter().enumerate() {
                let (Some(messages), search) = (buffer.take(number), distributed.search_of(job.merges)) else {
                    continue;
                };
                let rows = SearchInput::of_messages(messages, search, &job.family.attributes(), &wholes, &run)?;
                let goal = Goal { family: job.family, ..totals.goal(search, output.best.as_ref())? };
                rows.search(&goal, &|cube, part, goal| {
                    let mut goal = search.within(cube.values(), goal);
                    goal.allowed.extend(statistics.allowed(&cube)?);
                    output.search(cube, part, &goal)
                })?;
            }
            Ok(())
        };
        blocking(search).await
    }
}
