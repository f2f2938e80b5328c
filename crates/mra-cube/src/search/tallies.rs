//! All that the search finds from rows in the order of their ranks: distinct counts, quantiles and the moments of units.
//!
//! The table's rows are in the first of the [orders](crate::load::codebook::Codebook::orders), which every split keeps. For each
//! other order, a region's rows are sorted again, which costs little beside tallying them for all its children and grandchildren.

use rayon::prelude::*;

use super::Search;
use super::count::RegionRows;
use super::kernels;
use super::layout::Layout;
use crate::Aggregate;
use crate::arrays::counting_sort::{BLOCK_ROWS, append};
use crate::regions::batch::Tallied;
use crate::state::lanes::Reader;
use crate::state::rank_sort::RankSort;
use crate::state::ranks::Tally;
use crate::state::row_ranks::Ranks;
use crate::state::units::{SharedUnits, UnitRows, UnitTally};

/// What tallies read of a block of rows.
#[derive(Default)]
pub(super) struct TalliedRows {
    numbers: Vec<u32>,
    ranks: Vec<u32>,
    units: Vec<UnitRows>,
    /// Empty if there is no key.
    pub keys: Vec<u32>,
}

impl TalliedRows {
    pub fn read(&mut self, search: &Search, order: usize, layout: &Layout, rows: &[u64]) {
        let codebook = &search.codebook;
        if codebook.key_count().is_some() {
            kernels::extract(layout, rows, layout.key, 1, &mut self.keys);
        }
        if codebook.carried().is_some() {
            return kernels::extract(layout, rows, layout.source_row, 1, &mut self.ranks);
        }
        kernels::extract(layout, rows, layout.source_row, 1, &mut self.numbers);
        if let Some(ranked) = codebook.ranked.get(order) {
            self.ranks.clear();
            self.ranks.extend(self.numbers.iter().map(|&row| ranked.ranks.of_rows[row as usize]));
        }
        self.units.resize_with(codebook.units.len(), UnitRows::default);
        codebook.units_in(order).for_each(|(at, units)| self.units[at].read(units, &self.numbers));
    }
}

/// The tallies of whole regions, or those of their cells.
struct Level<'a> {
    /// Each has its position in the codebook.
    ranked: Option<(usize, Tally<'a>)>,
    units: Vec<(usize, UnitTally<'a>)>,
}

impl Level<'_> {
    fn add(&mut self, cells: &[u32], ranks: &[u32], rows: &[UnitRows]) {
        self.ranked.iter_mut().for_each(|(_, tally)| tally.add(cells, ranks));
        self.units.iter_mut().for_each(|(position, tally)| tally.add(cells, &rows[*position]));
    }

    fn push(&self, cell: usize, into: &mut Tallied) {
        self.ranked.iter().for_each(|(position, tally)| tally.push(cell, &mut into.ranked[*position]));
        self.units.iter().for_each(|(position, tally)| tally.push(cell, &mut into.units[*position]));
    }
}

/// The tallies in one order of some regions, each of which has a number, and so many `keys`.
pub(super) struct Tallies<'a> {
    levels: [Level<'a>; 2],
    /// For the units that span keys, each with its position.
    shared: Vec<(usize, SharedUnits)>,
    keys: usize,
    width: usize,
}

impl Search<'_> {
    /// How many orders the rows are tallied in.
    pub(super) fn orders(&self) -> usize {
        if self.sorts_rows { self.codebook.orders.len().max(1) } else { 0 }
    }

    /// A region's `rows` in one of those orders, which may be made in `copy`.
    pub(super) fn in_order<'a>(
        &self,
        order: usize,
        layout: &Layout,
        rows: RegionRows<'a>,
        copy: &'a mut Vec<u64>,
    ) -> RegionRows<'a> {
        if order == 0 {
            return rows;
        }
        let (ranks, stride, mut gathered) = (&self.codebook.orders[order], layout.stride(), Vec::new());
        let (rows, mut numbers) = (rows.contiguous(&mut gathered), Vec::new());
        kernels::extract(layout, rows, layout.source_row, 1, &mut numbers);
        copy.clear();
        if numbers.len() < self.thresholds.sort_rows.max(ranks.end / 64) {
            self.thresholds.note("another order");
            append(rows, stride, &ranks.order_of(&numbers), copy);
            return RegionRows::Copied(copy);
        }
        self.thresholds.note("another order in parallel");
        numbers.par_iter_mut().with_min_len(BLOCK_ROWS).for_each(|number| *number = ranks.of_rows[*number as usize]);
        let positions = RankSort::new(&Ranks { of_rows: numbers, end: ranks.end }, &self.thresholds).order();
        *copy = vec![0; rows.len()];
        let blocks = copy.par_chunks_mut(BLOCK_ROWS * stride).zip(positions.par_chunks(BLOCK_ROWS));
        blocks.for_each_init(Vec::new, |block, (into, positions)| {
            block.clear();
            append(rows, stride, positions, block);
            into.copy_from_slice(block);
        });
        RegionRows::Copied(copy)
    }

    /// Tallies for the regions that have these `states`, and these `cells` if there is a key. An empty one is not wanted.
    pub(super) fn tallies(&self, order: usize, states: &[u64], cells: &[u64]) -> Tallies<'_> {
        let (codebook, width) = (&*self.codebook, self.codebook.lanes.shape.width);
        let level = |level: usize| {
            let each = || [states, cells][level].chunks_exact(width);
            let ranked = codebook.ranked.get(order).map(|ranked| {
                let reader = Reader::new(Aggregate::Count(ranked.input), &codebook.lanes);
                (order, Tally::new(ranked, each().map(|state| reader.valid(state))))
            });
            let wanted = codebook.units_in(order).filter(|(_, units)| units.is_wanted[level]);
            let units = wanted.map(|(at, units)| (at, UnitTally::new(units, each().map(|state| state[0] != 0))));
            Level { ranked, units: units.collect() }
        };
        let spanning = codebook.units_in(order).filter(|(_, units)| units.spans_keys);
        let shared =
            spanning.map(|(at, _)| (at, SharedUnits::new(states.chunks_exact(width).map(|state| state[0] != 0))));
        Tallies { levels: [0, 1].map(level), shared: shared.collect(), keys: cells.len() / states.len(), width }
    }

    /// About how many words a cell takes, with its tallies.
    pub(super) fn cell_words(&self) -> usize {
        let units = self.codebook.units.iter().filter(|_| self.sorts_rows);
        self.codebook.lanes.shape.width + units.map(|units| units.width()).sum::<usize>()
    }
}

impl Tallies<'_> {
    /// Adds a block of `rows` to their `regions`. `cells` is scratch space.
    pub fn add(&mut self, regions: &[u32], rows: &TalliedRows, cells: &mut Vec<u32>) {
        let TalliedRows { ranks, units, keys, .. } = rows;
        self.levels[0].add(regions, ranks, units);
        if self.keys > 0 {
            cells.clear();
            cells.extend(regions.iter().zip(keys).map(|(region, key)| region * self.keys as u32 + key));
            self.levels[1].add(cells, ranks, units);
            self.shared.iter_mut().for_each(|(at, shared)| shared.add(regions, keys, &units[*at]));
        }
    }

    /// Whether the rows that are left can be skipped.
    pub fn are_complete(&self) -> bool {
        let is_complete =
            |level: &Level| level.units.is_empty() && level.ranked.iter().all(|(_, tally)| tally.is_complete());
        self.shared.is_empty() && self.levels.iter().all(is_complete)
    }

    /// For when all the rows have been added.
    pub fn finish(&mut self) {
        self.levels.iter_mut().flat_map(|level| &mut level.units).for_each(|(_, tally)| tally.finish());
    }

    /// Appends what was found for a region, and for those of its `cells` that have rows.
    pub fn push(&self, region: usize, cells: &[u64], [of_regions, of_cells]: &mut [Tallied; 2]) {
        self.levels[0].push(region, of_regions);
        self.shared.iter().for_each(|(at, shared)| of_cells.shared[*at].push(shared.found[region]));
        let filled = cells.chunks_exact(self.width).zip(region * self.keys..).filter(|(cell, _)| cell[0] != 0);
        filled.for_each(|(_, cell)| self.levels[1].push(cell, of_cells));
    }
}
