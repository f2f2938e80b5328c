//! Finds where in a deep lattice a z-score can be extreme, so that the search proper looks only there.
//!
//! The [bound](crate::pruning::linear) on a z-score cannot rule out a region of more than about z² rows, however ordinary it is. So
//! millions of regions are visited and a few are wanted. The screen visits them on [rows](super::screen_rows) of two words.
//! As in Shao, Han and Xin's MM-Cubing (2004), it splits the rows by the first columns, and counts the last into an array whose
//! whole cube costs about as much as the rows do. Its sums are approximate, and only decide where to look.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

use super::count::RegionRows;
use super::descend::Table;
use super::layout::{Column, Layout};
use super::partition::partition;
use super::screen_rows::{Radix, Row, add, survey};
use super::thread_state::ThreadState;
use super::{Search, Stopped};
use crate::arrays::counting_sort::append;
use crate::family::NodeId;
use crate::pruning::row_value::MergedValue;
use crate::pruning::z_limits::{Limits, ZGoal};
use crate::regions::batch::Pair;

struct Screen<'a> {
    search: &'a Search<'a>,
    goal: &'a ZGoal,
    table: Table<'a>,
    packed: &'a [u64],
    /// Those that are left of the table's.
    columns: &'a [Column],
    radix: Radix,
    has_nulls: bool,
    /// The most that rounding can move a score.
    tolerance: f64,
    /// This pass is for the regions that are reached in so many splits.
    splits: Range<usize>,
}

/// A region's rows, and as much room again. Both may be reordered, and `rows` keeps them all.
struct Rows<'a> {
    rows: &'a mut [Row],
    spare: &'a mut [Row],
}

/// Where the screen has got to.
#[derive(Clone, Copy)]
struct Place {
    /// The first column that a subregion can add.
    first: usize,
    /// How many times the rows have been split.
    splits: usize,
    node: NodeId,
    limits: Limits,
}

/// A value whose rows are needed.
struct Child {
    value: usize,
    emits: bool,
    /// How near it is to being wanted itself.
    merit: f64,
}

impl Search<'_> {
    /// What a screen of `table` needs, if that suits its `rows` and the `depth` of the lattice below them.
    pub(super) fn plan_screen(&self, table: Table, rows: usize, depth: usize) -> Option<(&ZGoal, &MergedValue, Radix)> {
        let (Some(goal), [score]) = (&self.z_goal, &self.merged_values[..]) else { return None };
        let columns = &table.layout.columns[table.first_column..];
        let is_simple = self.merges_rows && table.layout.omits_count && self.codebook.key_count().is_none();
        let is_deep = self.degree.is_none() && depth.min(columns.len()) > 3 && rows >= self.thresholds.screen_rows;
        let suits =
            is_simple && is_deep && self.prunes && !table.is_screened && goal.has_limits(score.count() != Some(0));
        Some((goal, score, suits.then(|| Radix::new(columns))??))
    }

    /// Searches everything below `thread.region`. Returns `false`, having done nothing, if the method does not suit.
    pub(super) fn screen(
        &self,
        thread: &mut ThreadState,
        table @ Table { layout, .. }: Table,
        rows: RegionRows,
        node: NodeId,
    ) -> Result<bool, Stopped> {
        let depth = self.depth(thread.region.len(), node);
        let Some((goal, score, radix)) = self.plan_screen(table, rows.count(layout), depth) else { return Ok(false) };
        let (columns, mut copy) = (&layout.columns[table.first_column..], Vec::new());
        let packed = rows.contiguous(&mut copy);
        let mut rows = radix.rows(packed, layout, columns, score);
        let (has_nulls, most) = survey(&rows);
        let tolerance = (score.slack + most * f64::from(f32::EPSILON)) * (rows.len() as f64).sqrt();
        if !tolerance.is_finite() {
            return Ok(false);
        }
        self.thresholds.note("screen");
        let mut spare = Vec::new();
        let mut screen =
            Screen { search: self, goal, table, packed, columns, radix, has_nulls, tolerance, splits: 0..0 };
        // The regions of at most one split go first, so that the floor is high before the many others are met.
        for end in [1, 2, usize::MAX].into_iter().filter(|end| *end != 2 || goal.is_ranked()) {
            // The first pass splits nothing, and may need the memory to hand over all the rows.
            if end > 1 {
                spare.par_extend(rayon::iter::repeat_n(Row::default(), rows.len() - spare.len()));
            }
            screen.splits = screen.splits.end..end;
            let place = Place { first: 0, splits: 0, node, limits: screen.limits() };
            screen.below(thread, Rows { rows: &mut rows, spare: &mut spare }, place)?;
        }
        Ok(true)
    }
}

impl Screen<'_> {
    fn limits(&self) -> Limits {
        self.goal.limits(&self.search.pruner, self.has_nulls, self.tolerance)
    }

    /// `limits`, or wider ones if the floor has risen.
    fn current(&self, limits: Limits) -> Limits {
        if self.goal.has_outdated(&limits) { self.limits() } else { limits }
    }

    /// Searches what this pass is for below `thread.region`.
    fn below(
        &self,
        thread: &mut ThreadState,
        Rows { mut rows, mut spare }: Rows,
        mut place: Place,
    ) -> Result<(), Stopped> {
        let (thresholds, is_last_pass) = (&self.search.thresholds, self.splits.end == usize::MAX);
        let values = self.table.layout.items.len() - self.columns[place.first].items.start;
        if rows.len() < thresholds.screen_rows || values > 8 * rows.len() {
            return if is_last_pass { self.hand_over(thread, rows, place) } else { Ok(()) };
        }
        let most_cells = rows.len().min(thresholds.screen_cells) as u64;
        let last = place.first + self.radix.cells[place.first..].partition_point(|cells| *cells > most_cells);
        thread.spend(rows.len() * (1 + last - place.first), self.search)?;
        if last < self.columns.len()
            && self.splits.contains(&place.splits)
            && self.has_candidate(rows, last, place.limits)
        {
            self.hand_over(thread, rows, Place { first: last, ..place })?;
            place.limits = self.current(place.limits);
        }
        if place.splits + 1 == self.splits.end {
            return Ok(());
        }
        let mut splits =
            Vec::from_iter((place.first..last).filter_map(|column| self.children(thread, rows, column, place)));
        // The best go first, since their subregions raise the floor soonest.
        splits.sort_by(|(_, _, a), (_, _, b)| b[0].merit.total_cmp(&a[0].merit));
        for (column, node, children) in &splits {
            let place =
                Place { first: column + 1, splits: place.splits + 1, node: *node, limits: self.current(place.limits) };
            self.split(thread, Rows { rows, spare }, children, place)?;
            (rows, spare) = (spare, rows);
        }
        if splits.len() % 2 == 1 {
            spare.copy_from_slice(rows);
        }
        Ok(())
    }

    /// Whether a region that adds only columns from `first` on may be wanted.
    fn has_candidate(&self, rows: &[Row], first: usize, limits: Limits) -> bool {
        let mut cells =
            self.sums(rows, self.radix.cells[first] as usize, |rows, cells| self.radix.sum_cells(rows, first, cells));
        self.radix.roll_up(first, &mut cells);
        cells[1..].iter().fold(false, |any, cell| any | limits.may_want(*cell))
    }

    /// So many sums, which `fill` adds some of the `rows` to.
    fn sums<const LANES: usize>(
        &self,
        rows: &[Row],
        count: usize,
        fill: impl Fn(&[Row], &mut [[f64; LANES]]) + Sync,
    ) -> Vec<[f64; LANES]> {
        let of_share = |rows: &[Row]| {
            let mut sums = vec![[0.0; LANES]; count];
            fill(rows, &mut sums);
            sums
        };
        let both = |mut all: Vec<[f64; LANES]>, more: Vec<[f64; LANES]>| {
            all.iter_mut().zip(more).for_each(|(all, more)| add(all, more));
            all
        };
        let share = rows.len().div_ceil(rayon::current_num_threads()).max(self.search.thresholds.count_rows).max(count);
        rows.par_chunks(share).map(of_share).reduce_with(both).unwrap_or_default()
    }

    /// The `column`, the family's node for it, and those of its values that may lead to a wanted region, the best first.
    fn children(
        &self,
        thread: &mut ThreadState,
        rows: &[Row],
        column: usize,
        place: Place,
    ) -> Option<(usize, NodeId, Vec<Child>)> {
        let (search, Column { rank, items, .. }, limits) = (self.search, &self.columns[column], place.limits);
        let node = search.steps.gain(&mut { place.node }, *rank)?;
        let is_due = search.is_due(thread.region.len() + 1) && self.splits.contains(&(place.splits + 1));
        let step = search.steps.get(node);
        let (is_wanted, goes_on) = (is_due && step.is_wanted, step.can_gain_any(&self.columns[column + 1..]));
        let sums = self.sums(rows, items.len(), |rows, sums| self.radix.sum_values(rows, column, sums));
        let mut children = Vec::new();
        for (value, own @ [count, sum, ..]) in sums.into_iter().enumerate().skip(1).filter(|(_, own)| own[0] > 0.0) {
            let (emits, survives) = (is_wanted && limits.may_want([count, sum]), limits.may_want_inside(own));
            thread.verdict.evaluated += u64::from(is_due);
            thread.verdict.pruned += u64::from(is_due && !survives);
            if emits || (goes_on && survives) {
                children.push(Child { value, emits, merit: limits.merit([count, sum]) });
            }
        }
        children.sort_by(|a, b| b.merit.total_cmp(&a.merit));
        (!children.is_empty()).then_some((column, node, children))
    }

    /// Moves the rows to their spare room, and searches the `children` there. Their column is the one before `place.first`.
    fn split(
        &self,
        thread: &mut ThreadState,
        Rows { mut rows, spare }: Rows,
        children: &[Child],
        place: Place,
    ) -> Result<(), Stopped> {
        let (search, Column { rank, items, .. }) = (self.search, &self.columns[place.first - 1]);
        // Part 0 has the rows of all the other values.
        let (mut parts, value_of) = (vec![0_u32; items.len()], self.radix.reader(place.first - 1));
        children.iter().zip(1..).for_each(|(child, part)| parts[child.value] = part);
        let (part_of, is_large) =
            (|row: &[Row]| parts[value_of(&row[0])] as usize, rows.len() >= search.thresholds.count_rows);
        let with_room = partition((rows, 1), (part_of, children.len() + 1), search.thresholds.count_rows, spare)
            .into_iter()
            .map(|part| Rows { spare: rows.split_off_mut(..part.len()).unwrap_or_default(), rows: part });
        let mut each = with_room.skip(1).zip(children);
        let search_child = |thread: &mut ThreadState, (rows, child): (Rows, &Child)| {
            let place = Place { limits: self.current(place.limits), ..place };
            if (rows.rows.len() as f64) < place.limits.rows {
                return Ok(());
            }
            let code = self.table.layout.items[items.start + child.value].code;
            thread.region.push(Pair { dimension: search.dimensions[*rank] as u32, code });
            if child.emits {
                let (layout, packed) = self.packed_rows(rows.rows, self.columns.len() - 1);
                thread.emit_rows(search, &layout, &packed)?;
            }
            if search.steps.get(place.node).can_gain_any(&self.columns[place.first..]) {
                self.below(thread, rows, place)?;
            }
            thread.region.pop();
            Ok(())
        };
        if !is_large {
            return each.try_for_each(|child| search_child(thread, child));
        }
        each.par_bridge()
            .try_for_each(|child| search.with_thread_state(&thread.region, |thread| search_child(thread, child)))
    }

    /// Has the search proper find the regions that add columns from `place.first` on.
    fn hand_over(
        &self,
        thread: &mut ThreadState,
        rows: &[Row],
        Place { first, node, .. }: Place,
    ) -> Result<(), Stopped> {
        let (layout, mut packed) = self.packed_rows(rows, first);
        let (first_column, weight) = (self.table.first_column + first, rows.len() as f64);
        let table = Table { layout: &layout, first_column, weight, is_screened: true };
        self.search.visit(thread, table, &mut packed, None, node)?;
        if rows.len() >= self.search.thresholds.collapse_rows {
            // What was found may raise the floor.
            thread.flush(self.search)?;
            self.search.flush_idle()?;
        }
        Ok(())
    }

    /// The whole form of `rows`. If they are many, those that are equal in the columns from `first` on are merged.
    fn packed_rows(&self, rows: &[Row], first: usize) -> (Cow<'_, Layout>, Vec<u64>) {
        let (search, layout) = (self.search, self.table.layout);
        let gathered = |rows: &[Row]| {
            let mut packed = Vec::new();
            append(self.packed, layout.stride(), &Vec::from_iter(rows.iter().map(|row| row.number)), &mut packed);
            packed
        };
        if rows.len() < search.thresholds.count_rows {
            return (Cow::Borrowed(layout), gathered(rows));
        }
        self.search.thresholds.note("screened rows merged");
        // The weights of the layout's items are not this region's, so they must not be found to add up to its weight.
        let table = Table { first_column: self.table.first_column + first, weight: f64::INFINITY, ..self.table };
        let merged =
            |rows: &[Row]| search.with_thread_state(&[], |thread| search.collapse(thread, table, &gathered(rows)));
        let shares: Vec<_> = rows.par_chunks(search.thresholds.huge_rows).map(merged).collect();
        (Cow::Owned(layout.with_lanes(search.codebook.lanes.shape.width)), shares.concat())
    }
}
