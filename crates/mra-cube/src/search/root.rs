//! The first level of the search, which decides how rows are packed.

use rayon::prelude::*;

use super::buckets::{BLOCK_ROWS, append};
use super::layout::{Item, Layout, perplexity};
use crate::cube::{Cube, Partition};
use crate::loader::{Chunk, with_codes};
use crate::pruner::{Pruner, Scratch};
use crate::{Family, Goal};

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
        let survivors_of = |dimension: usize| {
            let states = cube.states_by(Some(dimension), pruner.map_or(&[0], |pruner| &pruner.places));
            let present = || states.chunks_exact(lanes.shape.width).zip(0..).filter(|(state, _)| state[0] != 0);
            let mut scratch = Scratch::default();
            let items: Vec<Item> = present()
                .filter(|(state, code)| {
                    goal.allows(dimension, *code)
                        && pruner.is_none_or(|pruner| pruner.clears(pruner.ceiling(state, &mut scratch)))
                })
                .map(|(state, code)| Item { code, weight: f64::from_bits(state[0]), ceiling: f64::INFINITY })
                .collect();
            Survivors {
                dimension,
                pruned: present().count() - items.len(),
                spread: perplexity(&items, cube.weight),
                items,
            }
        };
        let mut survivors: Vec<Survivors> = family.attributes().into_par_iter().map(survivors_of).collect();
        let (dimensions, family) = search_order(&mut survivors, family, cube.codebook.dimensions.len());

        let source_rows = match &cube.codebook.ranked[..] {
            [ranked] if cube.sorts_rows => ranked.end,
            _ if cube.tracks_rows => cube.rows,
            _ => 0,
        };
        // Raw rows are narrower but cannot be collapsed, which a deep lattice lives on.
        let width = if family.max_degree() <= 3 || cube.tracks_rows { lanes.row_width } else { lanes.shape.width };
        let mut layout = Layout::new(width, cube.codebook.key_count().unwrap_or(0), source_rows);
        for Survivors { dimension, items, .. } in survivors.iter().filter(|column| !column.items.is_empty()) {
            let rank = dimensions.iter().position(|known| known == dimension).unwrap_or_default();
            layout.push_column(rank, items.iter().copied());
        }
        let pruned = survivors.iter().map(|column| column.pruned as u64).sum();
        let rows = pack(cube, &layout, &dimensions);
        Self { dimensions, family, layout, rows, pruned }
    }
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

/// Packs the cube's rows in `layout`, and frees each chunk as soon as it is packed.
fn pack(cube: Cube, layout: &Layout, dimensions: &[usize]) -> Vec<u64> {
    let Cube { codebook, partitions, rows, tracks_rows, sorts_rows, .. } = cube;
    let ranked = codebook.ranked.first().filter(|_| sorts_rows);
    // For each packed field: its coded column, its word, and its bits for each of the cube's codes.
    let mut fields: Vec<(usize, usize, Vec<u64>)> = Vec::new();
    for column in &layout.columns {
        let dimension = dimensions[column.rank];
        let mut bits = vec![0; codebook.dimensions[dimension].len()];
        for (item, position) in layout.items[column.items.clone()].iter().zip(0..).skip(1) {
            bits[item.code as usize] = position << column.field.shift;
        }
        fields.push((dimension, column.field.word, bits));
    }
    if let Some(keys) = codebook.key_count() {
        fields.push((codebook.dimensions.len(), 0, (0..keys as u64).map(|key| key << layout.key.shift).collect()));
    }

    let stride = layout.stride();
    let mut packed = vec![0; rows * stride];
    let (mut rest, mut first_row) = (&mut packed[..], 0);
    for Partition { recodes, chunks } in partitions {
        let local_bits: Vec<Vec<u64>> = (fields.iter())
            .map(|(coded, _, bits)| recodes[*coded].iter().map(|&code| bits[code as usize]).collect())
            .collect();
        let mut jobs: Vec<(Chunk, u64, &mut [u64])> = Vec::new();
        for chunk in chunks {
            let (target, later) = rest.split_at_mut(chunk.rows * stride);
            let next_row = first_row + chunk.rows as u64;
            jobs.push((chunk, first_row, target));
            (rest, first_row) = (later, next_row);
        }
        jobs.into_par_iter().for_each(|(chunk, first_row, target)| {
            for (place, &lane) in codebook.lanes.stored[..layout.lanes].iter().enumerate() {
                chunk.lanes[lane].zip(target.chunks_exact_mut(stride), |row, word| row[layout.words + place] = word);
            }
            // A word is put together in one place, which is quicker than coming back to each row for each field.
            let mut words = vec![0; chunk.rows];
            for word in 0..layout.words {
                words.fill(0);
                if tracks_rows && word == 0 {
                    words.iter_mut().zip(first_row..).for_each(|(word, number)| {
                        *word = ranked.map_or(number, |ranked| ranked.ranks[number as usize].into())
                            << layout.source_row.shift
                    });
                }
                for ((coded, ..), bits) in
                    fields.iter().zip(&local_bits).filter(|((_, field_word, _), _)| *field_word == word)
                {
                    with_codes!(&chunk.codes[*coded], |codes| words
                        .iter_mut()
                        .zip(codes)
                        .for_each(|(word, code)| *word |= bits[code]));
                }
                target.chunks_exact_mut(stride).zip(&words).for_each(|(row, &bits)| row[word] = bits);
            }
        });
    }
    let Some(ranked) = ranked else { return packed };
    let mut sorted = vec![0; packed.len()];
    sorted.par_chunks_mut(BLOCK_ROWS * stride).zip(ranked.order().par_chunks(BLOCK_ROWS)).for_each_init(
        Vec::new,
        |block, (target, numbers)| {
            block.clear();
            append(&packed, stride, numbers, block);
            target.copy_from_slice(block);
        },
    );
    sorted
}
