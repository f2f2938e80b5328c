//! Finishes a deep lattice of few cells and many keys, such as five dimensions by day, in one array.
//!
//! The rows are counted into a cell for each joint value of all the digits. Adding a digit's other values to its 0 then
//! makes 0 stand for "any", and after all the digits the array holds every region (Gray and others, 1997):
//!
//! ```text
//!          pruned  Chrome               any  Chrome
//! pruned   0       1           any      5    4
//! Pixel    1       2      =>   Pixel    3    2
//! iPhone   0       1           iPhone   1    1
//! ```
//!
//! One array of all the rows tells which regions survive, and one for each key gives their cells.

use rayon::prelude::*;

use super::count::RegionRows;
use super::digits::{Digit, JointValues, size};
use super::kernels;
use super::layout::Layout;
use super::pair_tables::add;
use super::pairs::Survived;
use super::thread_state::{Survivor, ThreadState, at_least};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::regions::batch::Pair;
use crate::state::lanes::{Addends, Fold, Mixed, RowLanes, with_fold};

/// With fewer keys, a collapse shrinks the rows enough.
const FEWEST_KEYS: usize = 8;
/// The most cells for each row, over all the keys.
const CELLS_PER_ROW: usize = 6;

/// The walk over the array of all the rows.
struct Walk<'a> {
    region: Survived<'a>,
    has_children: bool,
    cells: &'a [u64],
    path: Vec<Pair>,
    /// The cell and the attributes of each region that is to be emitted.
    found: Vec<(usize, Vec<Pair>)>,
}

impl Search<'_> {
    /// Searches the whole table in one array, if that suits it. The first level has already ruled out the values that fail.
    pub(super) fn search_whole_cube(
        &self,
        thread: &mut ThreadState,
        layout: &Layout,
        rows: &[u64],
        node: NodeId,
    ) -> Result<bool, Stopped> {
        if self.tracks_rows || self.sorts_rows || rows.len() < self.thresholds.pair_rows * layout.stride() {
            return Ok(false);
        }
        thread.survivors.clear();
        for (column, items) in layout.columns.iter().map(|column| column.items.clone()).enumerate() {
            thread.survivors.extend(items.skip(1).map(|item| Survivor { column, item, weight: 0.0, ceiling: 0.0 }));
        }
        let digits = &Digit::all_of(layout, &thread.survivors);
        Ok(!digits.is_empty()
            && self.search_cube_by_key(
                thread,
                Survived { layout, rows: RegionRows::Copied(rows), node, digits },
                true,
            )?)
    }

    /// Emits all that is wanted below the children, and those too if it `has_children`. Returns `false`, having done nothing, if
    /// the array would be too large.
    pub(super) fn search_cube_by_key(
        &self,
        thread: &mut ThreadState,
        region: Survived,
        has_children: bool,
    ) -> Result<bool, Stopped> {
        let Survived { layout, rows, node, digits } = region;
        let (RegionRows::Copied(packed), Some(keys @ FEWEST_KEYS..), None) =
            (rows, self.codebook.key_count(), self.degree)
        else {
            return Ok(false);
        };
        let (shape @ Mixed { width, .. }, count) = (self.codebook.lanes.shape, rows.count(layout));
        if size(digits)
            > (CELLS_PER_ROW * rows.count(layout) / keys).min(self.thresholds.pair_words.max(1 << 12) / width)
        {
            return Ok(false);
        }
        // The digit with the most values changes fastest, so that the margins are added in long runs.
        let groups = [Vec::from_iter(digits.iter().rev().cloned())];
        let values = JointValues::new(layout, &thread.survivors, &groups);
        let of_share = |rows: &[u64]| {
            let mut cells = vec![0; size(digits) * width];
            Cells { shape, addends: None }.count(layout, RegionRows::Copied(rows), &values, &mut cells);
            cells
        };
        let share = rows.count(layout).div_ceil(rayon::current_num_threads()).max(self.thresholds.huge_rows).max(1);
        let cells = packed.par_chunks(share * layout.stride()).map(of_share).reduce_with(|mut all, more| {
            add(self.codebook.lanes.shape, &mut all, &more);
            all
        });
        let Some(mut cells) = cells else { return Ok(false) };
        add_margins(shape, &mut cells, &groups[0]);
        let before = (thread.verdict.evaluated, thread.verdict.pruned);
        let mut walk = Walk { region, has_children, cells: &cells, path: Vec::new(), found: Default::default() };
        self.walk(thread, &mut walk, node, 0, 0);
        walk.found.sort_unstable_by_key(|(place, _)| *place);
        let (places, descendants): (Vec<_>, Vec<_>) = walk.found.into_iter().unzip();
        if places.len() * keys * width > packed.len() {
            (thread.verdict.evaluated, thread.verdict.pruned) = before;
            return Ok(false);
        }
        self.thresholds.note(if has_children { "whole cube by key" } else { "cube by key" });
        let addends = layout.narrowed(Addends::of_places(shape, &Vec::from_iter(0..width)), count);
        let addends = addends.as_ref().filter(|addends| addends.width() < width);
        let of_a_key = Cells { shape: addends.map_or(shape, |addends| Mixed::of_sums(addends.width())), addends };
        self.emit_by_key(thread, layout, packed, &descendants, |rows, cells| {
            let cells = at_least(cells, size(digits) * of_a_key.shape.width);
            of_a_key.count(layout, rows, &values, cells);
            Ok(of_a_key.take_states(cells, &groups[0], &places, width))
        })?;
        Ok(true)
    }

    /// Judges the regions that add a digit from `first` on to the one at `place`.
    fn walk(&self, thread: &mut ThreadState, walk: &mut Walk, mut node: NodeId, first: usize, place: usize) {
        let (Survived { layout, digits, .. }, width) = (walk.region, self.codebook.lanes.shape.width);
        for (position, digit) in digits.iter().enumerate().skip(first) {
            let Some(child) = self.steps.gain(&mut node, digit.rank) else { continue };
            let is_due =
                (walk.has_children || !walk.path.is_empty()) && self.is_due(thread.region.len() + walk.path.len() + 1);
            for value in 1..digit.base() {
                let place = place + value * size(&digits[..position]);
                let state = &walk.cells[place * width..][..width];
                let is_kept = self.judge(&mut thread.verdict, state, is_due);
                if is_kept || (!self.prunes && state[0] != 0) {
                    walk.path.push(self.attribute(thread, layout, (digit, value)));
                    if is_kept && is_due && self.steps.get(child).is_wanted {
                        walk.found.push((place, walk.path.clone()));
                    }
                    self.walk(thread, walk, child, position + 1, place);
                    walk.path.pop();
                }
            }
        }
    }
}

/// What the cells of an array hold.
#[derive(Clone, Copy)]
struct Cells<'a> {
    shape: Mixed,
    /// Set if that is narrower than a state.
    addends: Option<&'a Addends>,
}

impl Cells<'_> {
    fn count(self, layout: &Layout, rows: RegionRows, reader: &JointValues, cells: &mut [u64]) {
        let (shape, mut words, mut values) = (self.shape, Vec::new(), Vec::new());
        rows.for_each_block(layout, &mut Vec::new(), |rows| {
            reader.read(rows, &mut words, &mut values);
            values[0].iter_mut().for_each(|value| *value *= shape.width as u32);
            let Some(addends) = self.addends else {
                return with_fold!(shape, |fold| kernels::scatter(fold, layout, rows, &values[0], cells));
            };
            addends.fill(rows, layout.row_lanes(), 0, &mut words);
            with_fold!(shape, |fold| fold.scatter(&words, RowLanes::of_states(fold.width()), &values[0], cells));
        });
    }

    /// The states, of `width` words, that `cells` would have at some ascending `places` with their margins. It leaves them all
    /// zero, and does all that for one value of the first digit at a time, so that it reads each cell from memory once.
    fn take_states(self, cells: &mut [u64], digits: &[Digit], places: &[usize], width: usize) -> Vec<u64> {
        let (shape, later) = (self.shape, &digits[1..]);
        let (mut states, step) = (vec![0; places.len() * width], size(later));
        let mut take = |part: &mut [u64], value: usize| {
            let [start, end] = [value, value + 1].map(|value| places.partition_point(|place| *place < value * step));
            if start < end {
                add_margins(shape, part, later);
            }
            for (place, state) in places[start..end].iter().zip(states[start * width..].chunks_exact_mut(width)) {
                let cell = &part[(place - value * step) * shape.width..][..shape.width];
                match self.addends {
                    Some(addends) => addends.restore(cell, state),
                    None => state.copy_from_slice(cell),
                }
            }
            part.fill(0);
        };
        let (any, others) = cells.split_at_mut(step * shape.width);
        for (part, value) in others.chunks_exact_mut(any.len()).zip(1..) {
            add(shape, any, part);
            take(part, value);
        }
        take(any, 0);
        states
    }
}

/// Finishes each value of the first digit while its cells are in the cache.
fn add_margins(shape: Mixed, cells: &mut [u64], digits: &[Digit]) {
    with_fold!(shape, |fold| add_margins_by(fold, cells, digits))
}

fn add_margins_by(fold: impl Fold, cells: &mut [u64], digits: &[Digit]) {
    let Some((first, later)) = digits.split_first() else { return };
    let width = fold.width();
    let (any, others) = cells.split_at_mut(if later.is_empty() { width } else { cells.len() / first.base() });
    if later.is_empty() {
        return others.chunks_exact(width).for_each(|cell| fold.fold(any, cell));
    }
    for part in others.chunks_exact_mut(any.len()) {
        any.chunks_exact_mut(width).zip(part.chunks_exact(width)).for_each(|(into, from)| fold.fold(into, from));
        add_margins_by(fold, part, later);
    }
    add_margins_by(fold, any, later);
}
