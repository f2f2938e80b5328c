//! Sends the rows of one job to their owners, with what the aggregates that are left to DataFusion need of them.

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;
use itertools::Itertools;
use mra_cube::compact;
use mra_cube::distributed::{Job, LocalRows, PartRows, Partitioned};

use super::distributed::DistributedCrawl;
use super::message::MessageKind;
use crate::physical::run::{BatchSender, Run};

/// Some of one task's rows.
pub(crate) struct JobSender<'a> {
    pub distributed: &'a DistributedCrawl,
    pub run: &'a Run,
    pub local: &'a LocalRows,
    /// The accumulations' operands, for each batch of `local`. Empty unless rows are tracked.
    pub operands: &'a [Vec<ArrayRef>],
}

impl JobSender<'_> {
    /// Rows go with their operands, and merged rows with their accumulators' states. It blocks, and returns how many went.
    pub fn send(&self, job: &Job, kind: MessageKind, sender: &BatchSender) -> Result<usize> {
        let (aggregates, mut partitioner, mut sent) =
            (&self.distributed.crawl.aggregates, self.local.partitioner(job)?, 0);
        let mut send = |routed: Vec<PartRows>, columns: &[ArrayRef]| {
            for PartRows { part, mut arrays, sources } in routed {
                sent += sources.len();
                arrays.extend(take_arrays(columns, &UInt32Array::from(sources), None)?.into_iter().map(compact));
                sender.blocking_send(self.distributed.router.message(part, kind, arrays)?, self.run)?;
            }
            self.run.cancellation.check()
        };
        let merging = aggregates.accumulations().filter(|_| job.merges).collect_vec();
        let mut accumulators: Vec<_> =
            merging.iter().map(|(accumulation, _)| accumulation.accumulator()).try_collect()?;
        for batch in 0..self.local.batches() {
            self.run.cancellation.check()?;
            let operands = self.operands.get(batch).map_or(&[][..], Vec::as_slice);
            match partitioner.add(batch)? {
                Partitioned::Routed(routed) => send(routed, operands)?,
                Partitioned::Merged { .. } if merging.is_empty() => {}
                Partitioned::Merged { rows, groups, count } => {
                    let taken = rows.map(|rows| take_arrays(operands, &UInt32Array::from(rows), None)).transpose()?;
                    let groups = groups.into_iter().map(|group| group as usize).collect_vec();
                    for ((accumulation, columns), accumulator) in merging.iter().zip(&mut accumulators) {
                        let columns = &taken.as_deref().unwrap_or(operands)[columns.clone()];
                        accumulation.feed(accumulator.as_mut(), columns, &groups, count)?;
                    }
                }
            }
        }
        let mut merged = partitioner.finish().peekable();
        if merged.peek().is_some() {
            let states: Vec<_> =
                accumulators.iter_mut().map(|accumulator| accumulator.state(EmitTo::All)).flatten_ok().try_collect()?;
            merged.try_for_each(|routed| send(routed?, &states))?;
        }
        Ok(sent)
    }
}
