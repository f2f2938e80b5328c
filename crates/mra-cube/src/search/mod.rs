//! The depth-first search of the region lattice.
//!
//! It is Beyer and Ramakrishnan's bottom-up cube (1999) with the database reduction of Uno's LCM
//! (2004). A region owns a table of its rows. [`evaluate`] counts all its children in one pass,
//! and [`descend`] narrows the table to the values that survived and splits it among them.

mod buckets;
mod collapse;
mod count;
mod cube_by_key;
mod descend;
mod digits;
mod evaluate;
mod kernels;
mod layout;
mod pack;
mod pair_counts;
mod pair_tables;
mod pairs;
mod pairs_by_key;
mod pairs_by_rank;
mod partition;
mod root;
mod row_counts;
mod runs;
mod screen;
mod screen_rows;
mod second_pass;
mod steps;
mod sums_first;
mod tallies;
#[cfg(test)]
mod tests;
mod thread_state;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};

use root::Root;
use steps::Steps;
use thread_state::ThreadState;

use crate::family::NodeId;
use crate::load::codebook::Codebook;
use crate::pruning::pruner::Pruner;
use crate::pruning::row_value::MergedValue;
use crate::pruning::z_limits::ZGoal;
use crate::{Cube, Goal, Regions, Stopped, Strategy, Thresholds};

/// Receives a search's results. Any of the search's threads may call it.
pub trait Sink: Sync {
    /// The most regions in a batch.
    fn batch_size(&self) -> usize;

    /// For each input row, the bytes that it can add to a batch. Empty unless rows are tracked and some are long.
    fn row_bytes(&self) -> &[u32] {
        &[]
    }

    /// Takes a batch, and may block until there is room for it.
    fn accept(&self, regions: Regions) -> Result<(), Stopped>;

    /// Receives the counts of regions evaluated and pruned since the last call. The search calls it often.
    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped>;
}

/// What the threads of one search share.
struct Search<'a> {
    codebook: Arc<Codebook>,
    tracks_rows: bool,
    /// Whether the rows are in the [order](Codebook::order) of their ranks, and are [tallied](tallies).
    sorts_rows: bool,
    /// Whether equal rows may become one.
    merges_rows: bool,
    /// The dimension at each rank.
    dimensions: Vec<usize>,
    steps: Steps,
    pruner: Pruner,
    /// The bounds that get tighter when rows are merged.
    merged_values: Vec<MergedValue>,
    /// Set if the goal is one that a [`screen`] can serve.
    z_goal: Option<ZGoal>,
    /// Whether the subtree of a region that is ruled out is skipped.
    prunes: bool,
    /// The degree that this pass emits, in a degree-first search. `None` is every degree.
    degree: Option<usize>,
    /// The highest degree that an earlier pass has emitted.
    finished: usize,
    /// Whether a region of that degree has survived, so that the next pass may find regions too.
    has_survivors: AtomicBool,
    sink: &'a dyn Sink,
    batch_size: usize,
    row_bytes: &'a [u32],
    thresholds: Thresholds,
    idle: Mutex<Vec<ThreadState>>,
}

pub(crate) fn run(mut cube: Cube, goal: &Goal, strategy: Strategy, sink: &dyn Sink) -> Result<(), Stopped> {
    let max_degree = goal.family.max_degree();
    if max_degree == 0 {
        return Ok(());
    }
    let (ref goal, merged_values) = cube.with_linear_bounds(goal);
    let (codebook, sorts_rows, weight) = (Arc::clone(&cube.codebook), cube.sorts_rows, cube.weight);
    let tracks_rows = cube.tracks_rows && !sorts_rows;
    // Raw rows grow as they are merged, and their moments take longer to add. Only a deep lattice repays that.
    let merges_rows = !cube.tracks_rows && (max_degree > 3 || codebook.lanes.row_width == codebook.lanes.shape.width);
    let thresholds = cube.spec.thresholds;
    let (pruner, prunes) = (Pruner::new(goal, &codebook.lanes), strategy != Strategy::Optimistic);
    let Root { dimensions, family, mut layout, mut rows, pruned } = Root::new(cube, goal, prunes.then_some(&pruner));
    sink.progress(pruned, pruned)?;
    let (steps, batch_size, idle) = (Steps::new(family), sink.batch_size(), Mutex::default());
    let (degree, has_survivors) = (None, AtomicBool::new(true));
    let mut search = Search {
        codebook,
        tracks_rows,
        sorts_rows,
        merges_rows,
        finished: 0,
        dimensions,
        steps,
        pruner,
        merged_values,
        z_goal: ZGoal::new(goal),
        prunes,
        degree,
        has_survivors,
        sink,
        batch_size,
        row_bytes: sink.row_bytes(),
        thresholds,
        idle,
    };
    let whole = descend::Table { layout: &layout, first_column: 0, weight, is_screened: false };
    let passes = match strategy {
        // A screen takes its own coarse regions first.
        Strategy::CoarseFirst if search.plan_screen(whole, rows.len() / layout.stride(), max_degree).is_some() => {
            vec![None]
        }
        Strategy::DegreeFirst => (1..=max_degree).map(Some).collect(),
        Strategy::CoarseFirst if max_degree > 2 => vec![Some(1), Some(2), None],
        _ => vec![None],
    };
    for degree in passes {
        if !std::mem::take(search.has_survivors.get_mut()) {
            break;
        }
        search.degree = degree;
        let table = descend::Table { layout: &layout, first_column: 0, weight, is_screened: false };
        let narrowed = search
            .with_thread_state(&[], |thread| search.visit(thread, table, &mut rows, None, search.steps.root()))?;
        (layout, search.finished) = (narrowed.unwrap_or(layout), degree.unwrap_or(0));
        search.flush_idle()?;
    }
    Ok(())
}

impl Search<'_> {
    /// How many levels this pass goes below a region of `degree`, which has `node` of the family left.
    #[inline]
    fn depth(&self, degree: usize, node: NodeId) -> usize {
        let left = self.steps.get(node).depth;
        match self.degree {
            None => left,
            // Nothing below is due in this pass.
            Some(last) if degree + left < last => 0,
            Some(last) => last - degree,
        }
    }

    /// Whether this pass is for regions of `degree`, rather than only passing through them.
    #[inline]
    fn is_due(&self, degree: usize) -> bool {
        self.degree.map_or(degree > self.finished, |last| last == degree)
    }

    /// Sends on what the pooled [`ThreadState`]s hold.
    fn flush_idle(&self) -> Result<(), Stopped> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let mut states = std::mem::take(&mut *idle());
        states.iter_mut().try_for_each(|thread| thread.report(self).and_then(|()| thread.flush(self)))?;
        idle().extend(states);
        Ok(())
    }

    /// Runs `work` with a pooled [`ThreadState`] whose current region is `region`.
    fn with_thread_state<T>(
        &self,
        region: &[crate::regions::batch::Pair],
        work: impl FnOnce(&mut ThreadState) -> T,
    ) -> T {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let spare = idle().pop();
        let mut thread = spare.unwrap_or_else(|| ThreadState::new(&self.codebook));
        region.clone_into(&mut thread.region);
        let result = work(&mut thread);
        idle().push(thread);
        result
    }
}

impl Cube {
    /// Gives `sink` the regions that have rows and that `goal` does not rule out, in no fixed order.
    /// The empty region is left to [`population`](Self::population).
    pub fn search(self, goal: &Goal, strategy: Strategy, sink: &dyn Sink) -> Result<(), Stopped> {
        self.threads.clone().run(|| run(self, goal, strategy, sink))
    }
}
