//! Splits rows among temporary files, so that those with equal keys are in one.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use itertools::Itertools;
use mra_cube::split_by_hash;

use super::run::Run;
use crate::memory::{Spilled, Spiller};

/// How many files there are.
const FAN_OUT: usize = 16;

pub(super) struct HashSplit {
    hasher: RandomState,
    spillers: Vec<Spiller>,
    /// For each file, its first two distinct hashes.
    seen: Vec<Vec<u64>>,
}

impl HashSplit {
    /// To split one of its files again takes another `seed`.
    pub fn new(seed: u64, run: &Run) -> Self {
        let spillers = (0..FAN_OUT).map(|_| run.spiller()).collect();
        Self { hasher: RandomState::with_seed(seed), spillers, seen: vec![Vec::new(); FAN_OUT] }
    }

    /// `keys` are positions among the columns.
    pub fn write(&mut self, batch: &RecordBatch, keys: &[usize]) -> Result<()> {
        let mut hashes = vec![0; batch.num_rows()];
        create_hashes(keys.iter().map(|&key| batch.column(key)), &self.hasher, &mut hashes)?;
        let parts = self.spillers.iter_mut().zip(split_by_hash(&hashes, &mut self.seen));
        for (spiller, rows) in parts.filter(|(_, rows)| !rows.is_empty()) {
            spiller.write(&take_record_batch(batch, &UInt32Array::from(rows))?)?;
        }
        Ok(())
    }

    /// The files that have rows, each with whether all its keys have one hash.
    pub fn finish(self) -> Result<Vec<(Spilled, bool)>> {
        let finish =
            |(mut spiller, seen): (Spiller, Vec<u64>)| Ok(spiller.finish()?.map(|file| (file, seen.len() == 1)));
        self.spillers.into_iter().zip(self.seen).map(finish).flatten_ok().collect()
    }
}
