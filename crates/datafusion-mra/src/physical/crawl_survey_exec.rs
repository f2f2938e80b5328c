//! The second phase. The first part's task works out the population and the value statistics, once, for all.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::execution_plan::Boundedness;
use futures::{StreamExt, TryStreamExt, stream};
use mra_cube::Threads;
use mra_cube::distributed::ValueStates;

use super::crawl::distributed::DistributedCrawl;
use super::crawl::message::{MessageKind, ShuffleMessage, UNBUFFERED};
use super::crawl::message_buffer::MessageBuffer;
use super::crawl::part::Searching;
use super::crawl::search_input::SearchInput;
use super::crawl::totals::Totals;
use super::crawl::wholes::Wholes;
use super::run::{BatchSender, Batches, Run};
use super::unary::{Base, UnaryExec};

#[derive(Clone, Debug)]
pub(crate) struct CrawlSurveyExec {
    pub base: Base,
    pub distributed: Arc<DistributedCrawl>,
}

impl UnaryExec for CrawlSurveyExec {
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
    let (mut messages, mut buffer, mut value_states) = (ShuffleMessage::all_for(&run)?, MessageBuffer::new(&run), None);
    while let Some(message) = messages.try_next().await? {
        match message.kind() {
            MessageKind::ValueStates => {
                value_states.get_or_insert_with(|| ValueStates::new(&distributed.crawl.spec)).merge(&message.open()?)?
            }
            MessageKind::Population => buffer.push(0, message, &run)?,
            _ => sender.send(message.0).await?,
        }
    }
    let Some(value_states) = value_states else { return Ok(()) };
    run.on_threads(move |run, threads| announce(&distributed, &value_states, buffer, (run, threads), &sender)).await
}

fn announce(
    distributed: &DistributedCrawl,
    value_states: &ValueStates,
    mut buffer: MessageBuffer,
    (run, threads): (&Run, &Threads),
    sender: &BatchSender,
) -> Result<()> {
    let population = buffer.take(0);
    let (crawl, has_rows) = (distributed.crawl_of(population.is_some()), population.is_some());
    let wholes = Wholes::new(crawl, run)?;
    let rows = SearchInput::of_messages(
        stream::iter(population).flatten(),
        &[],
        Searching { crawl, wholes: &wholes, run, threads },
    )?;
    let mut totals = Totals::new(crawl, &rows)?;
    drop(rows);
    let wholes = (has_rows && Wholes::are_needed(crawl)).then(|| wholes.into_arrays()).transpose()?;
    let statistics =
        value_states.statistics(&crawl.within(&value_states.values()?, totals.goal(crawl, None)?))?.to_arrays();
    for part in 0..distributed.parts() {
        let send =
            |kind: MessageKind, arrays| sender.blocking_send(distributed.router.message(part, kind, arrays)?, run);
        send(MessageKind::ValueStatistics, statistics.clone())?;
        send(MessageKind::Totals, totals.to_arrays())?;
        wholes.iter().try_for_each(|wholes| send(MessageKind::Wholes, wholes.clone()))?;
        // The empty region is the first part's slice.
        totals.slice = None;
    }
    Ok(())
}
