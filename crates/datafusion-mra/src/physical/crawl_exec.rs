//! Runs [`Crawl`](crate::logical::Crawl): codes every input partition at once, then searches the lattice on all cores.
//!
//! On a cluster it is the last of [four phases](super::crawl::distributed), and searches what the other tasks send it.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::physical_plan::execution_plan::Boundedness;
use futures::TryStreamExt;
use mra_cube::distributed::ValueStatistics;
use mra_cube::{Goal, Threads};

use super::crawl::compiled::CompiledCrawl;
use super::crawl::distributed::DistributedCrawl;
use super::crawl::message::{MessageKind, ShuffleMessage};
use super::crawl::message_buffer::MessageBuffer;
use super::crawl::output::Output;
use super::crawl::part::Searching;
use super::crawl::search_input::SearchInput;
use super::crawl::top_k::TopKStages;
use super::crawl::totals::Totals;
use super::crawl::wholes::Wholes;
use super::dictionary_scan::with_dictionaries;
use super::load::loaded::Loaded;
use super::run::{BatchSender, Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, Operation};

#[derive(Clone, Debug)]
pub(crate) struct CrawlExec {
    pub base: Base,
    pub crawl: Arc<CompiledCrawl>,
    pub top_k: Option<Arc<TopKStages>>,
    /// Set on a cluster, where the input is shuffle messages and not the table.
    pub distributed: Option<Arc<DistributedCrawl>>,
}

impl UnaryExec for CrawlExec {
    fn details(&self) -> Details {
        self.crawl
            .node
            .details()
            .into_iter()
            .chain(self.crawl.aggregates.details())
            .chain(self.top_k.iter().flat_map(|top_k| top_k.details()))
            .collect()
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
        let run = with_dictionaries(&self.crawl.only_coded(), &run).await;
        let wholes = Arc::new(Wholes::new(&self.crawl, &run)?);
        let (crawl, of_units) = (Arc::clone(&self.crawl), Arc::clone(&wholes));
        let read = move |batch: &RecordBatch| -> Result<Box<dyn Iterator<Item = _> + Send>> {
            let (rows, crawl, wholes) = (crawl.rows_of(batch)?, Arc::clone(&crawl), Arc::clone(&of_units));
            Ok(Box::new(rows.map(move |rows| rows.and_then(|rows| wholes.add(&crawl, &rows.operands).map(|()| rows)))))
        };
        let inputs = Loaded::partitions(&self.crawl.spec, &run, Arc::new(read)).await?;
        let search = move |run: &Run, threads: &Threads| {
            let crawl = &*self.crawl;
            let rows = SearchInput::new(inputs, Searching { crawl, wholes: &wholes, run, threads })?;
            let totals = Totals::new(crawl, &rows)?;
            let output = Output::begin(crawl, self.top_k.as_deref(), run, sender, &totals)?;
            rows.search(&totals.goal(crawl, output.best.as_ref())?, &|cube, part, goal| {
                let goal = crawl.within(cube.values(), goal);
                output.search(cube, part, &goal)
            })
        };
        run.on_threads(search).await
    }

    /// A top-k search keeps one floor across the jobs. Whatever is below it is not among the best of all tasks either.
    async fn search_jobs(
        self: Arc<Self>,
        distributed: Arc<DistributedCrawl>,
        run: Arc<Run>,
        sender: BatchSender,
    ) -> Result<()> {
        let (mut messages, mut buffer) = (ShuffleMessage::all_for(&run)?, MessageBuffer::new(&run));
        let (mut statistics, mut totals, mut wholes) = (None, None::<Totals>, None);
        while let Some(message) = messages.try_next().await? {
            match message.kind() {
                MessageKind::Job(job) => buffer.push(job, message, &run)?,
                MessageKind::ValueStatistics => {
                    statistics = Some(ValueStatistics::from_arrays(&self.crawl.spec, &message.open()?))
                }
                MessageKind::Wholes => wholes = Some(message),
                // A task that has several parts gets the totals of each, and only one has the slice.
                _ if totals.as_ref().is_some_and(|totals| totals.slice.is_some()) => {}
                _ => totals = Some(Totals::from_arrays(&self.crawl, message.open()?)?),
            }
        }
        let Some((statistics, totals)) = statistics.zip(totals) else { return Ok(()) };
        let search = move |run: &Run, threads: &Threads| {
            let output = Output::begin(&self.crawl, self.top_k.as_deref(), run, sender, &totals)?;
            let (sent, wholes) = (wholes, Wholes::new(&self.crawl, run)?);
            sent.into_iter().try_for_each(|message| wholes.add_arrays(&self.crawl, &message.open()?))?;
            for (number, job) in distributed.jobs(&statistics)?.into_iter().enumerate() {
                let (Some(messages), crawl) = (buffer.take(number), distributed.crawl_of(job.merges)) else {
                    continue;
                };
                let rows = SearchInput::of_messages(
                    messages,
                    &job.family.attributes(),
                    Searching { crawl, wholes: &wholes, run, threads },
                )?;
                let goal = Goal { family: job.family, ..totals.goal(crawl, output.best.as_ref())? };
                rows.search(&goal, &|cube, part, goal| {
                    let mut goal = crawl.within(cube.values(), goal);
                    goal.allowed.extend(statistics.allowed(&cube)?);
                    output.search(cube, part, &goal)
                })?;
            }
            Ok(())
        };
        run.on_threads(search).await
    }
}
