//! The third phase: sends this task's rows to their owners, for every job.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::Result;
use datafusion::physical_plan::execution_plan::Boundedness;
use datafusion::physical_plan::metrics::Count;
use futures::{StreamExt, TryStreamExt, stream};
use mra_cube::Threads;
use mra_cube::distributed::{Job, LocalRows, ValueStatistics};

use super::crawl::distributed::DistributedCrawl;
use super::crawl::job_sender::JobSender;
use super::crawl::message::{MessageKind, ShuffleMessage, UNBUFFERED};
use super::crawl::message_buffer::MessageBuffer;
use super::load::loaded::{Batch, Loaded, WhenFull};
use super::run::{BatchSender, Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::threads::block_on;

#[derive(Clone, Debug)]
pub(crate) struct CrawlScatterExec {
    pub base: Base,
    pub distributed: Arc<DistributedCrawl>,
}

impl UnaryExec for CrawlScatterExec {
    fn gathers(&self) -> bool {
        true
    }

    fn output_boundedness(&self, _input: Boundedness) -> Boundedness {
        UNBUFFERED
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(run.spawn(|run, sender| receive(Arc::clone(&self.distributed), run, sender)))
    }
}

async fn receive(distributed: Arc<DistributedCrawl>, run: Arc<Run>, sender: BatchSender) -> Result<()> {
    let (mut messages, mut buffer, mut statistics) = (ShuffleMessage::all_for(&run)?, MessageBuffer::new(&run), None);
    while let Some(message) = messages.try_next().await? {
        match message.kind() {
            MessageKind::LocalRows => buffer.push(0, message, &run)?,
            kind => {
                if kind == MessageKind::ValueStatistics {
                    statistics = Some(ValueStatistics::from_arrays(&distributed.crawl.spec, &message.open()?));
                }
                sender.send(message.0).await?;
            }
        }
    }
    let Some(statistics) = statistics else { return Ok(()) };
    let jobs = distributed.jobs(&statistics)?;
    if let Some(parts) = jobs.iter().map(Job::receiver_of_all_rows).collect::<Option<Vec<_>>>() {
        let (mut blocks, broadcast) = (stream::iter(buffer.take(0)).flatten(), run.counter("blocks_broadcast"));
        while let Some(block) = blocks.try_next().await? {
            for (job, part) in parts.iter().enumerate() {
                sender.send(distributed.router.forwarded(*part, MessageKind::Job(job), &block)?).await?;
            }
            broadcast.add(1);
        }
        return Ok(());
    }
    let scatter = move |run: &Run, threads: &Threads| {
        let mut loaded = Loaded::new(distributed.crawl.spec.clone(), run.budget(2), run);
        (loaded.loader, loaded.threads) = (statistics.loader(&distributed.crawl.spec)?, Some(threads.clone()));
        let rows_sent = run.counter("rows_sent");
        let to_owners = SendToOwners { distributed, statistics, jobs, threads: threads.clone(), sender, rows_sent };
        let input = stream::iter(buffer.take(0)).flatten().map(|message| Ok(Batch::Partials(message?.open()?)));
        let (mut loaded, mut to_owners) = block_on(loaded.load(input, to_owners, run))?;
        to_owners.make_room(&mut loaded, run).map(drop)
    };
    run.on_threads(scatter).await
}

/// Takes as many rows at a time as fit, since the more there are, the better they merge.
struct SendToOwners {
    distributed: Arc<DistributedCrawl>,
    statistics: ValueStatistics,
    jobs: Vec<Job>,
    threads: Threads,
    sender: BatchSender,
    rows_sent: Count,
}

impl WhenFull for SendToOwners {
    /// Rows and groups are numbered in 32 bits.
    fn most_rows(&self) -> usize {
        1 << 31
    }

    fn make_room(&mut self, loaded: &mut Loaded, run: &Run) -> Result<bool> {
        let (distributed, spec) = (&*self.distributed, &self.distributed.crawl.spec);
        if loaded.loader.rows() > 0 {
            let (loader, operands) = loaded.take();
            let local = LocalRows::new(spec, loader, distributed.parts())?;
            let job_sender = JobSender { distributed, run, local: &local, operands: &operands };
            self.rows_sent.add(send_all(&job_sender, &self.jobs, &self.threads, &self.sender)?);
            loaded.loader = self.statistics.loader(spec)?;
        }
        Ok(true)
    }
}

/// Each thread takes the next job, from the finest down, as those take longest.
fn send_all(job_sender: &JobSender, jobs: &[Job], threads: &Threads, sender: &BatchSender) -> Result<usize> {
    let taken = AtomicUsize::new(0);
    let next = || jobs.len().checked_sub(1 + taken.fetch_add(1, Ordering::Relaxed));
    let work = |_| {
        std::iter::from_fn(next)
            .map(|job| job_sender.send(&jobs[job], MessageKind::Job(job), sender))
            .sum::<Result<usize>>()
    };
    threads.map(0..threads.count(), work).into_iter().sum()
}
