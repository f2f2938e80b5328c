//! Counts a region's [pair tables](super::pair_tables), and counts again the cells whose moments have lost digits.

use std::collections::{BTreeMap, BTreeSet};

use super::count::RegionRows;
use super::digits::{Grandchild, JointValues};
use super::pair_tables::Tables;
use super::pairs::Survived;
use super::thread_state::ThreadState;
use super::{Search, Stopped};

/// A grandchild's turn among them all, and a key.
type Cell = (usize, usize);

/// The states of a region's grandchildren.
pub(super) struct PairCounts {
    tables: Tables,
    cells: Vec<u64>,
    width: usize,
    /// The states that replace inaccurate ones.
    recounted: BTreeMap<Cell, Vec<u64>>,
}

impl PairCounts {
    /// Gives `visit` each grandchild, with a state for each key.
    pub fn visit(&self, mut visit: impl FnMut(Grandchild, &[u64]) -> Result<(), Stopped>) -> Result<(), Stopped> {
        let (mut scratch, mut mended, mut turn) = (Vec::new(), Vec::new(), 0);
        let mut recounted = self.recounted.iter().peekable();
        self.tables.visit(&self.cells, &mut |values, cells| {
            let states = self.tables.states(cells, self.width, &mut scratch);
            mended.clear();
            while let Some(((_, key), state)) = recounted.next_if(|((own, _), _)| *own == turn) {
                mended.extend(states.iter().skip(mended.len()));
                mended[key * self.width..][..self.width].copy_from_slice(state);
            }
            turn += 1;
            visit(values, if mended.is_empty() { states } else { &mended })
        })
    }
}

impl Search<'_> {
    /// The counts with so many `keys`, and those of the children too if it `has_children`. `None` if their tables would be too large.
    pub(super) fn count_pairs(
        &self,
        thread: &mut ThreadState,
        region: Survived,
        keys: usize,
        has_children: bool,
    ) -> Result<Option<PairCounts>, Stopped> {
        let (Survived { layout, rows, digits, .. }, shape) = (region, self.codebook.lanes.shape);
        let addends = layout.narrowed(rows.addends(layout, shape), rows.count(layout));
        if addends.as_ref().is_some_and(|addends| addends.width() < shape.sums) {
            self.thresholds.note("a sum beside the count");
        }
        let Some(mut tables) = Tables::new(digits, rows.count(layout), keys, (shape, addends), &self.thresholds) else {
            return Ok(None);
        };
        tables.has_children = has_children;
        self.thresholds.note(if tables.groups.len() < digits.len() { "bundled pairs" } else { "pairs" });
        thread.spend(rows.count(layout) * tables.groups.len().pow(2), self)?;
        let cells =
            tables.count(layout, rows, &JointValues::new(layout, &thread.survivors, &tables.groups), &self.thresholds);
        let mut counts = PairCounts { tables, cells, width: shape.width, recounted: BTreeMap::new() };
        let Some(shared) = counts.tables.addends.as_ref().filter(|addends| addends.has_moments()) else {
            return Ok(Some(counts));
        };

        let (mut inaccurate, mut scratch, mut turn) = (BTreeMap::new(), Vec::new(), 0);
        counts.tables.visit(&counts.cells, &mut |values, cells| {
            let mut keys =
                (0..).zip(cells.chunks_exact(shared.width())).filter(|(_, cell)| !shared.is_accurate(cell)).peekable();
            if keys.peek().is_some()
                && self.judge(&mut thread.verdict, counts.tables.states(cells, shape.width, &mut scratch), false)
            {
                let items = values.map(|(digit, value)| digit.item(&thread.survivors, value));
                inaccurate.extend(keys.map(|(key, _)| ((turn, key), items)));
            }
            turn += 1;
            Ok(())
        })?;
        self.thresholds.note(if inaccurate.is_empty() { "pairs about one origin" } else { "pairs counted again" });
        if inaccurate.is_empty() {
            return Ok(Some(counts));
        }
        let (exact, some) = (counts.tables.clone().holding(shape, None), rows_of(region, &inaccurate, keys));
        thread.spend(some.len() * exact.groups.len().pow(2), self)?;
        let reader = JointValues::new(layout, &thread.survivors, &exact.groups);
        turn = 0;
        exact.visit(&exact.count(layout, RegionRows::Copied(&some), &reader, &self.thresholds), &mut |_, states| {
            for (&cell @ (_, key), _) in inaccurate.range((turn, 0)..(turn + 1, 0)) {
                counts.recounted.insert(cell, states[key * shape.width..][..shape.width].to_vec());
            }
            turn += 1;
            Ok(())
        })?;
        Ok(Some(counts))
    }
}

/// All the rows of these cells, each of which has two items, and few others. One far value spoils many cells, so each
/// takes the rows of whichever of its items is in more.
fn rows_of(Survived { layout, rows, .. }: Survived, cells: &BTreeMap<Cell, [usize; 2]>, keys: usize) -> Vec<u64> {
    let (mut spoilt, mut is_taken) = (vec![0_u32; layout.items.len() * keys], vec![false; layout.items.len() * keys]);
    let places = || cells.iter().map(|((_, key), items)| items.map(|item| item * keys + key));
    places().flatten().for_each(|place| spoilt[place] += 1);
    let taken = BTreeSet::from_iter(places().map(|[a, b]| if spoilt[a] >= spoilt[b] { a } else { b }));
    taken.iter().for_each(|place| is_taken[*place] = true);
    let has_some = |items: &std::ops::Range<usize>| taken.range(items.start * keys..items.end * keys).next().is_some();
    let (columns, key) =
        (Vec::from_iter(layout.columns.iter().filter(|column| has_some(&column.items))), layout.key_among(keys));
    let mut some = Vec::new();
    rows.for_each_block(layout, &mut Vec::new(), |block| {
        for row in block.chunks_exact(layout.stride()) {
            if columns.iter().any(|column| is_taken[(column.items.start + column.field.get(row)) * keys + key.get(row)])
            {
                some.extend_from_slice(row);
            }
        }
    });
    some
}
