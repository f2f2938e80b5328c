//! The third phase: sends this task's rows to their owners, for every job.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::Result;
use datafusion::physical_plan::execution_plan::Boundedness;
use futures::TryStreamExt;
use mra_cube::Threads;
use mra_cube::distributed::{Job, LocalRows, ValueStatistics};

use super::crawl::distributed::DistributedCrawl;
use super::crawl::job_sender::JobSender;
use super::crawl::load::Loaded;
use super::crawl::message::{MessageKind, ShuffleMessage, UNBUFFERED};
use super::crawl::message_buffer::MessageBuffer;
use super::run::{BatchSender, Batches, Run, blocking};
use super::unary::{Base, UnaryExec};

/// Rows and groups are numbered in 32 bits.
const MOST_ROWS: usize = 1 << 31;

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
    let (mut messages, mut buffer, mut statistics) =
        (ShuffleMessage::all_for(&run)?, MessageBuffer::new("CrawlScatterExec", &run), None);
    while let Some(message) = messages.try_next().await? {
        match message.kind() {
            MessageKind::LocalRows => buffer.push(0, message, &run)?,
            kind => {
                if kind == MessageKind::ValueStatistics {
                    statistics = Some(ValueStatistics::from_arrays(&distributed.search.spec, &message.open()?));
                }
                sender.send(message.0).await?;
            }
        }
    }
    let Some(statistics) = statistics else { return Ok(()) };
    blocking(move || scatter(&distributed, &statistics, buffer, &run, &sender)).await
}

/// Takes as many rows at a time as fit, since the more there are, the better they merge.
fn scatter(
    distributed: &DistributedCrawl,
    statistics: &ValueStatistics,
    mut buffer: MessageBuffer,
    run: &Run,
    sender: &BatchSender,
) -> Result<()> {
    let (_timer, spec) = (run.baseline.elapsed_compute().timer(), &distributed.search.spec);
    let (jobs, mut messages) = (distributed.jobs(statistics)?, buffer.take(0).into_iter().flatten().peekable());
    let (rows_sent, threads) =
        (run.counter("rows_sent"), Threads::new(run.context.session_config().target_partitions())?);
    let mut loaded = Loaded::new(spec.clone(), run, 2);
    while messages.peek().is_some() {
        loaded.loader = statistics.loader(spec)?;
        for message in messages.by_ref() {
            run.cancellation.check()?;
            loaded.push_portable(&message?.open()?, Some(&threads))?;
            if !loaded.fits() || loaded.loader.rows() >= MOST_ROWS {
                break;
            }
        }
        let (loader, operands) = loaded.take();
        let local = LocalRows::new(spec, loader, distributed.parts())?;
        rows_sent.add(send_all(
            &JobSender { distributed, run, local: &local, operands: &operands },
            &jobs,
            &threads,
            sender,
        )?);
    }
    Ok(())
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
