//! A few segments that do not overlap, and that together explain a change.
//!
//! Segments are taken one at a time from the *pool* of cells that no earlier one has. Each cell has an [influence] on the
//! change beyond what it would have had it changed as the pool did. A search climbs from promising regions to the
//! conditions whose cells' influence stands out most from its noise, less a price for their length. The best is kept if
//! it still stands out once cells that move together are allowed for.

mod condition;
pub mod cuts;
mod dispersion;
pub mod influence;
mod noise;
pub mod screen;
mod search;
#[cfg(test)]
mod tests;

pub use condition::{Condition, Dimension, Segment, Test};
pub use dispersion::excess_among;
use influence::{Baseline, Influence};
use rayon::prelude::*;
use search::Search;

use crate::causes::Sums;
use crate::interrupt::checkpoint;

/// What a segment's evidence must have left, once its conditions are paid for.
const LEAST_MERIT: f64 = 5.0;
/// The evidence that it needs against the final rest.
const LEAST_EVIDENCE: f64 = 6.0;
/// The evidence that a sum needs, where its number of rows has stood out.
const ALONG: f64 = 2.0;
/// A segment must have this share of the greatest influence so far.
const LEAST_INFLUENCE: f64 = 0.05;

/// Rows count as moving together if some cells are this many times noisier than their rows allow.
const CLUSTERED: f64 = 3.0;

/// Cells of one row are not the rule if they have under this share of the rows.
const LEAST_ALONE: f64 = 0.02;

/// The fewest cells that are worth handing to another thread.
const PARALLEL_CELLS: usize = 1 << 13;

/// The positions of so many `dimensions`, each of which takes a pass over so many `cells`.
fn by_dimension(dimensions: usize, cells: usize) -> impl IndexedParallelIterator<Item = usize> {
    (0..dimensions).into_par_iter().with_min_len(PARALLEL_CELLS.div_ceil(cells.max(1))).with_max_len(1)
}

/// A table, grouped by all its dimensions.
pub struct Table<'a> {
    /// What can be said of each column of `codes`.
    pub dimensions: &'a [Dimension],
    /// For each dimension, each cell's code.
    pub codes: &'a [Vec<u32>],
    /// Each cell's control side, then its test side.
    pub sides: &'a [[Sums; 2]],
    /// Whether the metric is `y / n`, and not `y`.
    pub is_ratio: bool,
    /// Whether every condition must be a single value, and every segment the place where the change is.
    pub is_plain: bool,
    /// How many times noisier than their rows the cells are known to be, as by [`excess_among`]. It is 1 if nothing is known.
    pub least_excess: f64,
}

/// The cells that are not yet in a segment, with their influences.
struct Pool<'a> {
    table: &'a Table<'a>,
    cells: Vec<u32>,
    influences: Vec<Influence>,
    total: Influence,
    /// The total without the excess of cells that move together.
    quiet_total: Influence,
    /// The greatest such excess.
    excess: f64,
    /// Whether most cells have just one row.
    is_sparse: bool,
    /// The degrees of freedom behind the variances.
    freedom: f64,
}

impl<'a> Pool<'a> {
    /// `None` if the cells have nothing on one side.
    fn new(table: &'a Table<'a>, cells: Vec<u32>) -> Option<Self> {
        let sides = || cells.iter().map(|&cell| &table.sides[cell as usize]);
        let baseline = Baseline::of(sides(), table.is_ratio)?;
        let mut influences = Vec::from_iter(sides().map(|sides| baseline.influence(sides)));
        let (mut freedom, mut excess) = (f64::INFINITY, 1.0);
        let mut quiet_total = influences.iter().copied().sum();
        let total;
        if noise::are_totals(sides(), &influences) {
            freedom = noise::of_totals(sides(), &baseline, &mut influences);
            quiet_total = influences.iter().copied().sum();
            total = quiet_total;
        } else {
            let code = |dimension: usize, at: usize| table.codes[dimension][cells[at] as usize];
            let mut each = dispersion::excesses(&influences, table.codes.len(), code);
            each.iter_mut().for_each(|excess| *excess = excess.max(table.least_excess));
            influences.iter_mut().zip(&each).for_each(|(influence, &excess)| *influence = influence.noisier(excess));
            (excess, total) = (each.into_iter().fold(1.0, f64::max), dispersion::total(&influences));
        }
        let rows = || sides().map(|[control, test]| control.rows + test.rows);
        let alone = rows().filter(|rows| *rows == 1.0).count();
        let is_sparse = 2 * alone > cells.len() && alone as f64 > LEAST_ALONE * rows().sum::<f64>();
        Some(Self { table, is_sparse, total, quiet_total, excess, cells, influences, freedom })
    }

    /// The evidence that a `part` would have if no rows moved together, and none were noisier than the others.
    fn quiet_evidence(&self, part: &Influence) -> f64 {
        part.noisier(0.0).evidence(&self.quiet_total)
    }

    /// How the metric changed in some cells, for each unit of their mass.
    fn change(&self, members: &[u32]) -> f64 {
        let value = |side: usize| {
            let sums: Sums = members.iter().map(|&at| self.table.sides[self.cells[at as usize] as usize][side]).sum();
            sums.y / if self.table.is_ratio { sums.n } else { self.total_of(members).mass }
        };
        value(1) - value(0)
    }

    /// The change in some cells, and that in all the others.
    fn changes(&self, members: &[u32]) -> [f64; 2] {
        let others = Vec::from_iter((0..self.cells.len() as u32).filter(|at| members.binary_search(at).is_err()));
        [self.change(members), self.change(&others)]
    }

    /// Whether the cells differ from the others by their rate, and not by their mix, and those have changed far more.
    fn has_stayed(&self, members: &[u32]) -> bool {
        let ([own, rest], part) = (self.changes(members), self.total_of(members));
        (rest - own).abs() * part.mass * (1.0 - part.mass) > part.size() / 2.0 && own.abs() < rest.abs() / if self.table.is_ratio { 2.0 } else { 5.0 }
 // Periods of unlike length can make a small part of a sum look as if it had stayed.
 && (self.table.is_ratio || part.mass > 0.25)
    }

    /// The positions in the pool of the cells that meet all the `conditions`.
    fn members(&self, conditions: &[Condition]) -> Vec<u32> {
        let is_member = |at: &u32| {
            let cell = self.cells[*at as usize] as usize;
            conditions.iter().all(|condition| condition.test.holds(self.table.codes[condition.dimension][cell]))
        };
        (0..self.cells.len() as u32).into_par_iter().with_min_len(PARALLEL_CELLS).filter(is_member).collect()
    }

    fn total_of(&self, members: &[u32]) -> Influence {
        members.iter().map(|&at| self.influences[at as usize]).sum()
    }
}

/// Whether the rows of these `cells` are events, of which some move together.
pub(crate) fn has_clusters(table: &Table, cells: Vec<u32>) -> bool {
    Pool::new(table, cells).is_some_and(|pool| pool.excess > CLUSTERED)
}

/// Up to `most` segments with their merits, the most telling first. A cell belongs to the first that it fits. The search starts from
/// `proposals` and from single conditions.
pub fn explain(table: &Table, proposals: &[Segment], most: usize) -> Vec<(Segment, f64)> {
    let (mut segments, mut merits, mut greatest) = (Vec::<Segment>::new(), Vec::new(), 0.0_f64);
    let mut by_rows = Vec::new();
    while segments.len() < most
        && let Some(pool) = Pool::new(table, cells_where(table, &segments, |owner| owner == segments.len()))
    {
        let least = LEAST_INFLUENCE * greatest;
        let mut best = best_in(&pool, proposals, least);
        if best.is_none() && !table.is_ratio && !table.is_plain {
            best = best_by_rows(&pool, proposals, least);
            by_rows.extend(best.iter().map(|(segment, ..)| segment.clone()));
        }
        let Some((segment, merit, size)) = best else { break };
        greatest = greatest.max(size);
        merits.push(merit);
        segments.push(if table.is_plain { segment } else { side_that_moved(&pool, segment) });
    }
    // A segment may have stood out only against those that were found after it.
    while let Some(weak) = (0..segments.len().saturating_sub(1))
        .rev()
        .find(|&at| !by_rows.contains(&segments[at]) && is_like_the_rest(table, &segments, at))
    {
        segments.remove(weak);
        merits.remove(weak);
    }
    segments.into_iter().zip(merits).collect()
}

/// The best segment of a pool whose influence is at least `least`, with its merit and that influence.
fn best_in(pool: &Pool, proposals: &[Segment], least: f64) -> Option<(Segment, f64, f64)> {
    let (candidates, values) = Search::new(pool).candidates(proposals);
    let first = |candidates: &[(f64, Segment)], is_fit: &dyn Fn(&Segment, &[u32], &Influence) -> bool| {
        for (merit, segment) in candidates.iter().take_while(|(merit, _)| *merit > LEAST_MERIT) {
            checkpoint();
            let members = pool.members(segment);
            let part = pool.total_of(&members);
            if part.size() >= least
                && is_fit(segment, &members, &part)
                && !(pool.table.is_plain && pool.has_stayed(&members))
            {
                return Some((segment.clone(), *merit, part.size()));
            }
        }
        None
    };
    let best = first(&candidates, &|segment, members, _| dispersion::stands_out(pool, segment, members));
    let Some(plain) = first(&values, &|segment, members, _| dispersion::is_plain_cause(pool, segment, members)) else {
        return best;
    };
    let refines = |segment: &Segment, members: &[u32], part: &Influence| {
        segment.contains(&plain.0[0])
            && condition::merit(pool.quiet_evidence(part), segment, pool.table.dimensions) > plain.1
            && dispersion::stands_out(pool, segment, members)
    };
    best.filter(|best| best.1 > plain.1).or_else(|| first(&candidates, &refines)).or(Some(plain))
}

/// As [`best_in`], by the numbers of rows. Those show a change of mix long before a sum of skewed values does.
fn best_by_rows(pool: &Pool, proposals: &[Segment], least: f64) -> Option<(Segment, f64, f64)> {
    let counted = |sums: Sums| Sums { y: sums.n, yy: sums.nn, yn: sums.nn, ..sums };
    let sides = Vec::from_iter(pool.table.sides.iter().map(|sides| sides.map(counted)));
    let table = Table { sides: &sides, ..*pool.table };
    let rows = Pool::new(&table, pool.cells.clone()).filter(|rows| rows.freedom.is_infinite())?;
    let (segment, merit, _) = best_in(&rows, proposals, 0.0)?;
    let members = pool.members(&segment);
    let (part, of_rows) = (pool.total_of(&members), rows.total_of(&members));
    let goes_along = part.values[1] * of_rows.values[1] > 0.0 && part.evidence(&pool.total) > ALONG;
    (goes_along && part.size() >= least).then_some((segment, merit, part.size()))
}

/// The position of the first of `segments` that the cell with these codes fits, or else their number.
pub fn owner(segments: &[Segment], code: impl Fn(usize) -> u32) -> usize {
    let fits = |segment: &Segment| segment.iter().all(|condition| condition.test.holds(code(condition.dimension)));
    segments.iter().position(fits).unwrap_or(segments.len())
}

fn cells_where(table: &Table, segments: &[Segment], is_wanted: impl Fn(usize) -> bool + Sync) -> Vec<u32> {
    let owner = |cell: u32| owner(segments, |dimension| table.codes[dimension][cell as usize]);
    (0..table.sides.len() as u32)
        .into_par_iter()
        .with_min_len(PARALLEL_CELLS)
        .filter(|&cell| is_wanted(owner(cell)))
        .collect()
}

fn is_like_the_rest(table: &Table, segments: &[Segment], at: usize) -> bool {
    let pool = Pool::new(table, cells_where(table, segments, |owner| owner == at || owner == segments.len()));
    pool.is_some_and(|pool| pool.quiet_evidence(&pool.total_of(&pool.members(&segments[at]))) < LEAST_EVIDENCE)
}

/// One condition and its opposite have the same evidence. This picks the smaller, unless the change is in the larger.
fn side_that_moved(pool: &Pool, segment: Segment) -> Segment {
    let [condition] = &segment[..] else { return segment };
    let Some(opposite) = condition.opposite(pool.table.dimensions) else { return segment };
    let mut both =
        [condition.clone(), opposite].map(|condition| (pool.members(std::slice::from_ref(&condition)), condition));
    both.sort_by(|a, b| pool.total_of(&a.0).mass.total_cmp(&pool.total_of(&b.0).mass));
    let [(members, smaller), (_, larger)] = both;
    vec![if pool.has_stayed(&members) { larger } else { smaller }]
}
