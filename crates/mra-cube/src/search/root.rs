//! The first level of the search, which decides how rows are packed.
//!
//! The dimensions that split the rows most finely go first, since their regions fail a threshold soonest.

use rayon::prelude::*;

use super::layout::{Item, Layout, perplexity};
use super::pack::{SORTED_KEYS, pack};
use crate::load::cube::Cube;
use crate::pruning::pruner::{Pruner, Scratch};
use crate::state::lanes::{LaneValues, WholeSum};
use crate::{Family, Goal};

/// A sample has one batch in so many.
const SAMPLE_STEP: usize = 16;

/// The whole input as packed rows.
pub(super) struct Root {
    /// The dimension at each rank.
    pub dimensions: Vec<usize>,
    /// The family, over ranks.
    pub family: Family,
    pub layout: Layout,
    pub rows: Vec<u64>,
    /// How many one-attribute regions were ruled out.
    pub pruned: u64,
}

impl Root {
    /// Values that `pruner` rules out on their own are folded into one before packing, so rows
    /// are narrow however many rare values the input has.
    pub fn new(cube: Cube, goal: &Goal, pruner: Option<&Pruner>) -> Self {
        let (lanes, family) = (&cube.codebook.lanes, &goal.family);
        let in_batches = |dimension: usize, step: usize| {
            let states = cube.states_by(Some(dimension), pruner.map_or(&[0], |pruner| &pruner.places), step);
            let weight = states.iter().step_by(lanes.shape.width).map(|&word| f64::from_bits(word)).sum();
            let present = || states.chunks_exact(lanes.shape.width).zip(0..).filter(|(state, _)| state[0] != 0);
            let mut scratch = Scratch::default();
            let items: Vec<Item> = present()
                .filter(|(state, code)| {
                    goal.allows(dimension, *code)
                        && pruner.is_none_or(|pruner| pruner.clears(pruner.ceiling(state, &mut scratch)))
                })
                .map(|(state, code)| Item { code, weight: f64::from_bits(state[0]), ceiling: f64::INFINITY })
                .collect();
            Survivors { dimension, pruned: present().count() - items.len(), spread: perplexity(&items, weight), items }
        };
        // A value that survives in a sample does so in all the rows, and the search's own count gives its weight.
        let survivors_of = |dimension: usize| {
            let values = cube.codebook.dimensions[dimension].len();
            let sampled = (cube.rows >= cube.spec.thresholds.count_rows).then(|| in_batches(dimension, SAMPLE_STEP));
            let sampled = sampled.filter(|survivors| survivors.items.len() == values);
            sampled.inspect(|_| cube.spec.thresholds.note("sampled values")).unwrap_or_else(|| in_batches(dimension, 1))
        };
        let mut survivors: Vec<Survivors> =
            family.attributes().into_par_iter().with_max_len(1).map(survivors_of).collect();
        let (dimensions, family) = search_order(&mut survivors, family, cube.codebook.dimensions.len());

        let source_rows = match cube.codebook.carried() {
            Some(ranks) if cube.sorts_rows => ranks.end,
            _ if cube.tracks_rows => cube.rows,
            _ => 0,
        };
        let mut layout = Layout::new(lanes.row_width, cube.codebook.key_count().unwrap_or(0), source_rows);
        // An accumulator may depend on the order of its rows, and a tally does.
        layout.is_sorted_by_key = cube.codebook.key_count().is_none_or(|keys| !cube.tracks_rows && keys <= SORTED_KEYS);
        let mut chunks = cube.partitions.iter().flat_map(|partition| &partition.chunks);
        layout.omits_count = chunks.all(|chunk| chunk.lanes[0] == LaneValues::Ones);
        cube.spec.thresholds.note(if layout.omits_count { "rows without counts" } else { "rows with counts" });
        layout.whole_sum = whole_sum(&cube);
        for Survivors { dimension, items, .. } in survivors.iter().filter(|column| !column.items.is_empty()) {
            let rank = dimensions.iter().position(|known| known == dimension).unwrap_or_default();
            layout.push_column(rank, items.iter().copied());
        }
        let pruned = survivors.iter().map(|column| column.pruned as u64).sum();
        let rows = pack(cube, &layout, &dimensions);
        Self { dimensions, family, layout, rows, pruned }
    }
}

/// The first additive lane that has only small whole numbers.
fn whole_sum(cube: &Cube) -> Option<WholeSum> {
    let (lanes, chunks) = (&cube.codebook.lanes, || cube.partitions.par_iter().flat_map(|partition| &partition.chunks));
    let is_whole = |place: &usize| {
        chunks()
            .all(|chunk| !matches!(chunk.lanes[lanes.stored[*place]], LaneValues::Words(_) | LaneValues::Floats(..)))
    };
    let place = (1..lanes.shape.sums).find(is_whole)?;
    Some(WholeSum { place, total: chunks().map(|chunk| chunk.lanes[lanes.stored[place]].total(chunk.rows)).sum() })
}

struct Survivors {
    dimension: usize,
    items: Vec<Item>,
    pruned: usize,
    spread: f64,
}

/// Puts the dimensions that split the rows most finely first: their regions fail a threshold
/// soonest, and the coarse ones that remain leave many duplicate rows to merge. Those that every
/// schema has go before them all, or the search would pass through regions that nobody wants.
fn search_order(survivors: &mut [Survivors], family: &Family, dimensions: usize) -> (Vec<usize>, Family) {
    survivors.sort_by(|a, b| b.spread.total_cmp(&a.spread));
    survivors.sort_by_cached_key(|column| !family.lacking(column.dimension).is_ok_and(|rest| rest.is_empty()));
    let order: Vec<usize> = survivors.iter().map(|column| column.dimension).collect();
    let ranks: Vec<_> = (0..dimensions).map(|dimension| order.iter().position(|&d| d == dimension)).collect();
    match family.renumber(&ranks) {
        Ok(reordered) => (order, reordered),
        Err(_) => {
            survivors.sort_by_key(|column| column.dimension);
            ((0..dimensions).collect(), family.clone())
        }
    }
}
