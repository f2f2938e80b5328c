//! The second phase. The first part's task works out the population and the value statistics, once, for all.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::execution_plan::Boundedness;
use futures::TryStreamExt;
use mra_cube::distributed::ValueStates;

use super::crawl::distributed::DistributedCrawl;
use super::crawl::message::{MessageKind, ShuffleMessage, UNBUFFERED};
use super::crawl::message_buffer::MessageBuffer;
use super::crawl::search_input::SearchInput;
use super::crawl::totals::Totals;
use super::crawl::wholes::Wholes;
use super::run::{BatchSender, Batches, Run, blocking};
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
    let (mut messages, mut buffer, mut value_states) =
        (ShuffleMessage::all_for(&run)?, MessageBuffer::new("CrawlSurveyExec", &run), None);
    while let Some(message) = messages.try_next().await? {
        match message.kind() {
            MessageKind::ValueStates => value_states
                .get_or_insert_with(|| ValueStates::new(&distributed.search.spec))
                .merge(&message.open()?)?,
            MessageKind::Population => buffer.push(0, message, &run)?,
            _ => sender.send(message.0).await?,
        }
    }
    let Some(value_states) = value_states else { return Ok(()) };
    blocking(move || announce(&distributed, &value_states, buffer, &run, &sender)).await
}

fn announce(
    distributed: &DistributedCrawl,
    value_states: &ValueStates,
    mut buffer: MessageBuffer,
    run: &Run,
    sender: &BatchSender,
) -> Result<()> {
    let _timer = run.baseline.elapsed_compute().timer();
    let population = buffer.take(0);
    let (search, has_rows) = (distributed.search_of(population.is_some()), population.is_some());
    let wholes = Wholes::new(search, run)?;
    let rows = SearchInput::of_messages(population.into_iter().flatten(), search, &[], &wholes, run)?;
    let mut totals = Totals::new(search, &rows)?;
    drop(rows);
    let wholes = (has_rows && Wholes::are_needed(search)).then(|| wholes.into_arrays()).transpose()?;
    let statistics =
        value_states.statistics(&search.within(&value_states.values()?, totals.goal(search, None)?))?.to_arrays();
    for part in 0..distributed.parts() {
        sender.blocking_send(distributed.router.message(part, MessageKind::ValueStatistics, statistics.clone())?)?;
        sender.blocking_send(distributed.router.message(part, MessageKind::Totals, totals.to_arrays())?)?;
        if let Some(wholes) = &wholes {
            sender.blocking_send(distributed.router.message(part, MessageKind::Wholes, wholes.clone())?)?;
        }
        // The empty region is the first part's slice.
        totals.slice = None;
    }
    Ok(())
}
