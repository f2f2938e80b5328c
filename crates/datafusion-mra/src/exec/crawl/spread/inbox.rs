//! Parcels that wait for the rest to arrive, in memory for as long as they fit.

use std::collections::BTreeMap;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use futures::{StreamExt, stream};
use tokio::runtime::Handle;

use super::parcel::Parcel;
use crate::exec::plan::Run;
use crate::spill::{Allowance, Spilled, read_all};

#[derive(Default)]
struct Pile {
    files: Vec<Spilled>,
    batches: Vec<RecordBatch>,
}

pub(super) struct Inbox {
    piles: BTreeMap<usize, Pile>,
    allowance: Allowance,
}

impl Inbox {
    /// Two phases' inboxes and loaders can be in one process at once.
    pub fn new(operator: &str, run: &Run) -> Self {
        Self { piles: BTreeMap::new(), allowance: Allowance::new(operator, &run.context, 4) }
    }

    pub fn push(&mut self, pile: usize, Parcel(batch): Parcel, run: &Run) -> Result<()> {
        let bytes = self.allowance.reservation.size() + get_record_batch_memory_size(&batch);
        self.piles.entry(pile).or_default().batches.push(batch);
        if !self.allowance.grants(bytes) {
            for Pile { files, batches } in self.piles.values_mut() {
                let mut spiller = run.spiller();
                batches.drain(..).try_for_each(|batch| spiller.write(&batch))?;
                files.extend(spiller.finish()?);
            }
            self.allowance.reservation.free();
        }
        Ok(())
    }

    /// Lets go of each parcel as it is read. Reading blocks. `None` if the pile has none.
    pub fn take(&mut self, pile: usize) -> Option<impl Iterator<Item = Result<Parcel>>> {
        let (Pile { files, batches }, reservation) = (self.piles.remove(&pile)?, &self.allowance.reservation);
        let held = stream::iter(batches).inspect(|batch| reservation.shrink(get_record_batch_memory_size(batch)));
        let mut all = held.map(Ok).chain(read_all(files));
        Some(std::iter::from_fn(move || Some(Handle::current().block_on(all.next())?.map(Parcel))))
    }
}
