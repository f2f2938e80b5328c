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
use super::thread_state::{ThreadState, at_least};
use super::{Search, Stopped};
use crate::family::NodeId;
use crate::regions::batch::Pair;
use crate::state::lanes::{Fold, with_fold};

/// With fewer keys, a collapse shrinks the rows enough.
const FEWEST_KEYS: usize = 8;
/// The most cells for each row, over all the keys.
const CELLS_PER_ROW: usize = 6;

/// The walk over the array of all the rows.
struct Walk<'a> {
    region: Survived<'a>,
    cells: &'a [u64],
    path: Vec<Pair>,
    /// The cell and the attributes of each region that is to be emitted.
    found: Vec<(usize, Vec<Pair>)>,
}

impl Search<'_> {
    /// Emits all that is wanted below the children. Returns `false`, having done nothing, if the array would be too large.
    pub(super) fn search_cube_by_key(&self, thread: &mut ThreadState, region: Survived) -> Result<bool, Stopped> {
        let Survived { layout, rows, node, digits } = region;
        let (RegionRows::Copied(packed), Some(keys @ FEWEST_KEYS..), None) =
            (rows, self.codebook.key_count(), self.degree)
        else {
            return Ok(false);
        };
        let width = self.codebook.lanes.shape.width;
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
            self.count_cube(layout, RegionRows::Copied(rows), &values, &mut cells);
            cells
        };
        let share = rows.count(layout).div_ceil(rayon::current_num_threads()).max(self.thresholds.huge_rows).max(1);
        let cells = packed.par_chunks(share * layout.stride()).map(of_share).reduce_with(|mut all, more| {
            add(self.codebook.lanes.shape, &mut all, &more);
            all
        });
        let Some(mut cells) = cells else { return Ok(false) };
        self.add_margins(&mut cells, &groups[0]);
        let before = (thread.verdict.evaluated, thread.verdict.pruned);
        let mut walk = Walk { region, cells: &cells, path: Vec::new(), found: Default::default() };
        self.walk(thread, &mut walk, node, 0, 0);
        walk.found.sort_unstable_by_key(|(place, _)| *place);
        let (places, descendants): (Vec<_>, Vec<_>) = walk.found.into_iter().unzip();
        if places.len() * keys * width > packed.len() {
            (thread.verdict.evaluated, thread.verdict.pruned) = before;
            return Ok(false);
        }
        self.thresholds.note("cube by key");
        self.emit_by_key(thread, layout, packed, &descendants, |rows, cells| {
            let cells = at_least(cells, size(digits) * width);
            self.count_cube(layout, rows, &values, cells);
            Ok(self.take_states(cells, &groups[0], &places))
        })?;
        Ok(true)
    }

    fn count_cube(&self, layout: &Layout, rows: RegionRows, reader: &JointValues, cells: &mut [u64]) {
        let (shape, mut words, mut values) = (self.codebook.lanes.shape, Vec::new(), Vec::new());
        rows.for_each_block(layout, &mut Vec::new(), |rows| {
            reader.read(rows, &mut words, &mut values);
            values[0].iter_mut().for_each(|value| *value *= shape.width as u32);
            with_fold!(shape, |fold| kernels::scatter(fold, layout, rows, &values[0], cells));
        });
    }

    /// The states that `cells` would have at some ascending `places` with their margins. It leaves them all zero, and does
    /// all that for one value of the first digit at a time, so that it reads each cell from memory once.
    fn take_states(&self, cells: &mut [u64], digits: &[Digit], places: &[usize]) -> Vec<u64> {
        let (shape, later) = (self.codebook.lanes.shape, &digits[1..]);
        let (mut states, step) = (vec![0; places.len() * shape.width], size(later));
        let mut take = |part: &mut [u64], value: usize| {
            let [start, end] = [value, value + 1].map(|value| places.partition_point(|place| *place < value * step));
            if start < end {
                self.add_margins(part, later);
            }
            with_fold!(shape, |fold| for at in start..end {
                let cell = &part[(places[at] - value * step) * fold.width()..][..fold.width()];
                states[at * fold.width()..][..fold.width()].copy_from_slice(cell);
            });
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

    /// Finishes each value of the first digit while its cells are in the cache.
    fn add_margins(&self, cells: &mut [u64], digits: &[Digit]) {
        let shape = self.codebook.lanes.shape;
        match digits {
            [] => {}
            [_] => with_fold!(shape, |fold| {
                let (any, others) = cells.split_at_mut(fold.width());
                others.chunks_exact(fold.width()).for_each(|cell| fold.fold(any, cell));
            }),
            [first, later @ ..] => {
                let (any, others) = cells.split_at_mut(cells.len() / first.base());
                for part in others.chunks_exact_mut(any.len()) {
                    add(shape, any, part);
                    self.add_margins(part, later);
                }
                self.add_margins(any, later);
            }
        }
    }

    /// Judges the regions that add a digit from `first` on to the one at `place`.
    fn walk(&self, thread: &mut ThreadState, walk: &mut Walk, mut node: NodeId, first: usize, place: usize) {
        let (Survived { layout, digits, .. }, width) = (walk.region, self.codebook.lanes.shape.width);
        for (position, digit) in digits.iter().enumerate().skip(first) {
            let Some(child) = self.steps.gain(&mut node, digit.rank) else { continue };
            // The region's own children have been judged and emitted.
            let is_due = !walk.path.is_empty() && self.is_due(thread.region.len() + walk.path.len() + 1);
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
