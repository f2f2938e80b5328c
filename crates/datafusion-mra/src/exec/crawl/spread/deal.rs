//! Deals out the rows of one job, with what the aggregates that are left to DataFusion need of them.

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;
use itertools::Itertools;
use mra_cube::compact;
use mra_cube::spread::{Dealt, Job, Portion, Share};

use super::Spread;
use super::parcel::Kind;
use crate::exec::plan::{Outlet, Run};

/// Some of one task's rows.
pub(super) struct Hand<'a> {
    pub spread: &'a Spread,
    pub run: &'a Run,
    pub share: &'a Share,
    /// For each batch of `share`. Empty unless rows are tracked.
    pub operands: &'a [Vec<ArrayRef>],
}

impl Hand<'_> {
    /// Rows go with their operands, and merged rows with their accumulators' states. It blocks, and returns how many went.
    pub fn deal(&self, job: &Job, kind: Kind, outlet: &Outlet) -> Result<usize> {
        let (aggregates, mut dealer, mut sent) = (&self.spread.crawling.search.aggregates, self.share.dealer(job)?, 0);
        let mut send = |portions: Vec<Portion>, columns: &[ArrayRef]| {
            for Portion { part, mut arrays, sources } in portions {
                sent += sources.len();
                arrays.extend(take_arrays(columns, &UInt32Array::from(sources), None)?.into_iter().map(compact));
                outlet.blocking_send(self.spread.post.parcel(part, kind, arrays)?)?;
            }
            self.run.check_cancelled()
        };
        let merging = aggregates.accumulations().filter(|_| job.merges).collect_vec();
        let mut accumulators: Vec<_> =
            merging.iter().map(|(accumulation, _)| accumulation.accumulator()).try_collect()?;
        for batch in 0..self.share.batches() {
            self.run.check_cancelled()?;
            let operands = self.operands.get(batch).map_or(&[][..], Vec::as_slice);
            match dealer.add(batch)? {
                Dealt::Portions(portions) => send(portions, operands)?,
                Dealt::Merged { .. } if merging.is_empty() => {}
                Dealt::Merged { rows, groups, count } => {
                    let taken = rows.map(|rows| take_arrays(operands, &UInt32Array::from(rows), None)).transpose()?;
                    let groups = groups.into_iter().map(|group| group as usize).collect_vec();
                    for ((accumulation, columns), accumulator) in merging.iter().zip(&mut accumulators) {
                        let columns = &taken.as_deref().unwrap_or(operands)[columns.clone()];
                        accumulation.feed(accumulator.as_mut(), columns, &groups, count)?;
                    }
                }
            }
        }
        let mut merged = dealer.finish().peekable();
        if merged.peek().is_some() {
            let states: Vec<_> =
                accumulators.iter_mut().map(|own| own.state(EmitTo::All)).flatten_ok().try_collect()?;
            merged.try_for_each(|portions| send(portions?, &states))?;
        }
        Ok(sent)
    }
}
