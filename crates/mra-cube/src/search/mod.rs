//! The depth-first search of the region lattice.
//!
//! It is Beyer and Ramakrishnan's bottom-up cube (1999) with the database reduction of Uno's LCM
//! (2004). A region owns a table of its rows. [`evaluate`] counts all its children in one pass,
//! and [`descend`] narrows the table to the values that survived and splits it among them.

mod buckets;
mod collapse;
mod count;
mod descend;
mod evaluate;
mod kernels;
mod layout;
mod pairs;
mod root;
mod steps;
#[cfg(test)]
mod tests;
mod worker;

use std::sync::{Arc, Mutex, PoisonError};

use root::Root;
use steps::Steps;
use worker::Worker;

use crate::bound::Pruner;
use crate::codebook::Codebook;
use crate::{Bound, Cube, Family, Regions};

/// The search was ended early by its [`Sink`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stopped;

/// Receives a search's results. All its threads call it.
pub trait Sink: Sync {
    /// The most regions in a batch.
    fn batch_size(&self) -> usize;

    /// Takes a batch, and may block until there is room for it.
    fn accept(&self, regions: Regions) -> Result<(), Stopped>;

    /// Hears of the regions evaluated and pruned since the last call, which is never long ago.
    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped>;
}

/// What the threads of one search share.
struct Search<'a> {
    codebook: Arc<Codebook>,
    tracks_rows: bool,
    /// The dimension at each rank.
    dimensions: Vec<usize>,
    steps: Steps,
    pruner: Pruner,
    sink: &'a dyn Sink,
    batch_size: usize,
    idle: Mutex<Vec<Worker>>,
}

pub(crate) fn run(cube: Cube, family: &Family, bound: &Bound, sink: &dyn Sink) -> Result<(), Stopped> {
    if family.max_degree() == 0 {
        return Ok(());
    }
    let (codebook, tracks_rows, weight) = (Arc::clone(&cube.codebook), cube.tracks_rows, cube.rows as f64);
    let pruner = Pruner::new(bound, &codebook.lanes);
    let Root { dimensions, family, layout, mut rows, pruned } = Root::new(cube, family, &pruner);
    sink.progress(pruned, pruned)?;
    let (steps, batch_size, idle) = (Steps::new(family), sink.batch_size(), Mutex::default());
    let search = Search { codebook, tracks_rows, dimensions, steps, pruner, sink, batch_size, idle };
    let table = descend::Table { layout: &layout, first_column: 0, weight };
    search.with_worker(&[], |worker| search.visit(worker, table, &mut rows, None, search.steps.root()))?;
    let workers = std::mem::take(&mut *search.idle.lock().unwrap_or_else(PoisonError::into_inner));
    workers.into_iter().try_for_each(|mut worker| {
        worker.report(&search)?;
        worker.flush(&search)
    })
}

impl Search<'_> {
    /// Lends `work` a worker that stands at `region`.
    fn with_worker<T>(&self, region: &[crate::regions::Pair], work: impl FnOnce(&mut Worker) -> T) -> T {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let spare = idle().pop();
        let mut worker = spare.unwrap_or_else(|| Worker::new(&self.codebook));
        region.clone_into(&mut worker.region);
        let result = work(&mut worker);
        idle().push(worker);
        result
    }
}
