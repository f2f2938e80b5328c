//! Rows that move together, such as the rooms of one group booking, are one piece of evidence and not many.
//!
//! They show as cells that differ by more than their rows allow. That *excess* is often in one kind of row, so it
//! is measured for each value of the dimension whose values differ most in it. A segment's evidence is also divided by any
//! further excess of its own cells, or of the cells beside it.

use rayon::prelude::*;

use super::influence::Influence;
use super::{Condition, LEAST_MERIT, Pool, by_dimension, condition};

/// The median of a chi-square with one degree of freedom.
pub(super) const MEDIAN_SQUARE: f64 = 0.455;
/// No square counts for more than this many times what their median suggests.
const MOST_SQUARE: f64 = 9.0;
/// A segment's own cells are weighed against this many that have no excess.
const PRIOR_CELLS: f64 = 4.0;
const FEWEST_CELLS: usize = 8;
/// A cell with under this share of the whole could be one group.
const SMALL_CELL: f64 = 0.02;
/// The cells of a whole table differ for many real reasons, so their excess counts only up to this.
const MOST_OVERALL: f64 = 3.0;
/// A value with this share of the rows, and no noisier than the others, is taken not to come wholly in groups larger than
/// [`LARGEST_GROUPS`]. Any more excess is a real difference among its cells.
const LARGE_PART: f64 = 1.0 / 3.0;
const LARGEST_GROUPS: f64 = 15.0;
/// The most that is put down to rows moving together.
const MOST_EXCESS: f64 = 100.0;

/// The weighted mean of some squares, of which a minority may be far too large.
pub(super) fn robust_mean(squares: Vec<(f64, f64)>) -> f64 {
    let most = MOST_SQUARE * weighted_median(squares.clone()) / MEDIAN_SQUARE;
    squares.iter().map(|(square, weight)| square.min(most) * weight).sum::<f64>()
        / squares.iter().map(|(_, weight)| weight).sum::<f64>()
}

fn weighted_median(mut values: Vec<(f64, f64)>) -> f64 {
    let (mut left, mut rest) = (values.iter().map(|(_, weight)| weight).sum::<f64>() / 2.0, &mut values[..]);
    while rest.len() > 1 {
        let (half, all) = (rest.len() / 2, std::mem::take(&mut rest));
        let below: f64 =
            all.select_nth_unstable_by(half, |a, b| a.0.total_cmp(&b.0)).0.iter().map(|(_, weight)| weight).sum();
        (left, rest) = if below >= left { (left, &mut all[..half]) } else { (left - below, &mut all[half..]) };
    }
    rest.first().map_or(0.0, |(value, _)| *value)
}

/// For each cell, its squared distance from its share of them all, in the way that they fit better, and its variance.
fn scatter(cells: &[Influence]) -> Vec<(f64, f64)> {
    let all: Influence = cells.iter().copied().sum();
    let [amount, proportion] = [0, 1].map(|way| about(cells, way, all.values[way] / all.mass));
    let excess =
        |each: &[(f64, f64)]| each.iter().map(|cell| cell.0).sum::<f64>() / each.iter().map(|cell| cell.1).sum::<f64>();
    if excess(&proportion) < excess(&amount) { proportion } else { amount }
}

fn about(cells: &[Influence], way: usize, centre: f64) -> Vec<(f64, f64)> {
    let each = cells.iter().map(|cell| ((cell.values[way] - centre * cell.mass).powi(2), cell.variances[way]));
    each.filter(|(square, variance)| square.is_finite() && *variance > 0.0).collect()
}

/// The excess of most of these cells, of those whose variance is at least `least`. None weighs more than `most`. `None` if they are few.
fn excess_of(cells: &[Influence], least: f64, most: f64) -> Option<f64> {
    let cells = Vec::from_iter(
        cells.iter().copied().filter(|cell| cell.variances[0] >= least && cell.variances[0] > 0.0 && cell.mass > 0.0),
    );
    if cells.len() < FEWEST_CELLS {
        return None;
    }
    // A cause raises the variance of its own cells, which must not make them weigh more. Rare events are in a few cells by nature.
    let all: Influence = cells.iter().copied().sum();
    let usual = weighted_median(cells.iter().map(|cell| (cell.variances[0] / cell.mass, cell.mass)).collect());
    let usual = if 2.0 * usual * all.mass > all.variances[0] { usual } else { f64::INFINITY };
    let weights = Vec::from_iter(cells.iter().map(|cell| cell.variances[0].min(usual * cell.mass)));
    // The largest few must not decide alone.
    let most = most.min(*weights.clone().select_nth_unstable_by(FEWEST_CELLS / 2, |a, b| b.total_cmp(a)).1);
    let weighted = |value: &dyn Fn(&Influence) -> f64| {
        let each = cells.iter().zip(&weights).map(|(cell, weight)| (value(cell), weight.min(most)));
        Vec::from_iter(each.filter(|(value, _)| value.is_finite()))
    };
    let excess = |way: usize, centre: f64| {
        robust_mean(weighted(&|cell| (cell.values[way] - centre * cell.mass).powi(2) / cell.variances[way]))
    };
    // A cause among them moves their mean, and not their median.
    let middle = weighted_median(weighted(&|cell| cell.values[1] / cell.mass));
    Some(excess(0, all.values[0] / all.mass).min(excess(1, all.values[1] / all.mass)).min(excess(1, middle)))
}

/// How many times noisier than their rows most of these groups are, such as those of each user. It is at least 1.
pub fn excess_among(groups: &[Influence]) -> f64 {
    excess_of(groups, 0.0, f64::INFINITY).map_or(1.0, |excess| excess.max(1.0))
}

/// The total of `cells`, with no less variance than the scatter of the small ones shows. That has the rare large groups too.
pub(super) fn total(cells: &[Influence]) -> Influence {
    let (total, small) = (cells.iter().copied().sum::<Influence>(), cells.iter().filter(|cell| cell.mass < SMALL_CELL));
    let more = |way: usize| {
        small.clone().map(|cell| cell.values[way].powi(2) - cell.variances[way]).sum::<f64>() / total.variances[way]
    };
    total.noisier(1.0 + more(0).min(more(1)).max(0.0))
}

/// The excess of each of `cells`. `code` gives a cell's code in a dimension, from their positions.
pub(super) fn excesses(cells: &[Influence], dimensions: usize, code: impl Fn(usize, usize) -> u32 + Sync) -> Vec<f64> {
    // How far the logs of the values' excesses spread, and those excesses.
    let of_dimension = |dimension: usize| {
        let mut by_code: Vec<Vec<Influence>> = Vec::new();
        for (at, &cell) in cells.iter().enumerate() {
            let code = code(dimension, at) as usize;
            by_code.resize(by_code.len().max(code + 1), Vec::new());
            by_code[code].push(cell);
        }
        let excess = |cells: &Vec<_>| excess_of(cells, 0.0, f64::INFINITY).map(|excess| excess.clamp(1.0, MOST_EXCESS));
        let each = Vec::from_iter(by_code.iter().map(excess));
        let logs = || {
            each.iter()
                .zip(&by_code)
                .filter_map(|(excess, cells)| Some(((*excess)?.ln(), cells.iter().map(|cell| cell.mass).sum::<f64>())))
        };
        let mean = logs().map(|(log, mass)| log * mass).sum::<f64>() / logs().map(|(_, mass)| mass).sum::<f64>();
        (logs().map(|(log, mass)| mass * (log - mean).powi(2)).sum::<f64>(), dimension, each)
    };
    let (overall, spreads): (_, Vec<_>) = rayon::join(
        || excess_of(cells, 0.0, f64::INFINITY),
        || by_dimension(dimensions, cells.len()).map(of_dimension).collect(),
    );
    let Some(overall) = overall.map(|overall| overall.clamp(1.0, MOST_OVERALL)) else { return vec![1.0; cells.len()] };
    let spreads = spreads.into_iter().filter(|(spread, ..)| *spread > 0.0);
    match spreads.reduce(|best, next| if next.0 > best.0 { next } else { best }) {
        Some((_, dimension, each)) => {
            (0..cells.len()).map(|at| each[code(dimension, at) as usize].unwrap_or(overall)).collect()
        }
        None => vec![overall; cells.len()],
    }
}

/// The excess of a segment that has these `members` of the pool, beyond that which their variances have already.
fn further_excess(pool: &Pool, segment: &[Condition], members: &[u32]) -> f64 {
    let cells = |members: &[u32]| Vec::from_iter(members.iter().map(|&at| pool.influences[at as usize]));
    let own = scatter(&cells(members));
    let sum = |part: fn(&(f64, f64)) -> f64| own.iter().map(part).sum::<f64>();
    let (squares, variance) = (sum(|cell| cell.0), sum(|cell| cell.1));
    let typical = sum(|cell| cell.1 * cell.1) / variance;
    // The noise of totals comes from the scatter of all the cells, which a segment among few has itself raised.
    let others = || Vec::from_iter((0..pool.cells.len() as u32).filter(|at| members.binary_search(at).is_err()));
    let is_from_scatter = pool.freedom < pool.cells.len() as f64;
    let usual = is_from_scatter.then(|| excess_of(&cells(&others()), 0.0, f64::INFINITY)).flatten();
    let usual = usual.map_or(1.0, |usual| usual.clamp(1.0 / MOST_SQUARE, 1.0));
    let mut excess = ((squares / typical + usual * PRIOR_CELLS) / (variance / typical - 1.0 + PRIOR_CELLS)).max(usual);

    // Cells count as alike by their size, which the variance of a cause's cells overstates.
    let masses = |power: i32| members.iter().map(|&at| pool.influences[at as usize].mass.powi(power)).sum::<f64>();
    let least = typical.min(pool.total.variances[0] * masses(2) / masses(1)) / 4.0;
    for dropped in (0..segment.len()).filter(|_| segment.len() > 1) {
        let mut parent = segment.to_vec();
        parent.remove(dropped);
        let mut siblings = pool.members(&parent);
        siblings.retain(|at| members.binary_search(at).is_err());
        excess = excess.max(excess_of(&cells(&siblings), least, typical).unwrap_or(usual));
    }
    // A few small cells may each be one group, which only cells of their size elsewhere can show.
    if variance < FEWEST_CELLS as f64 * typical && typical < SMALL_CELL * pool.total.variances[0] {
        excess = excess.max(excess_of(&pool.influences, least, typical).unwrap_or(usual));
    }
    // Where most cells have a row or two, a cell of many is likely a group, and each cell counts as one piece of evidence.
    if pool.is_sparse {
        excess = excess.max(cells(members).iter().map(|cell| cell.values[1].powi(2)).sum::<f64>() / variance);
    }
    excess
}

/// Whether a segment that has these `members` of the pool stands out by more than their moving together could explain.
pub(super) fn stands_out(pool: &Pool, segment: &[Condition], members: &[u32]) -> bool {
    let evidence = pool.total_of(members).evidence(&pool.total) / further_excess(pool, segment, members);
    // Wallace's (1959) approximation, from Student's t.
    let evidence = if pool.freedom.is_finite() { pool.freedom * (evidence / pool.freedom).ln_1p() } else { evidence };
    condition::merit(evidence, segment, pool.table.dimensions) > LEAST_MERIT
}

/// Whether a single value has surely moved, and has most of the change, while the rest as a whole has hardly moved. That the rest is too noisy to tell what it
/// might have done does not change where the change is.
pub(super) fn is_plain_cause(pool: &Pool, segment: &[Condition], members: &[u32]) -> bool {
    let ([own, rest], part) = (pool.changes(members), pool.total_of(members));
    let mut variance =
        part.variances[0].max(part.mass * pool.total.variances[0]) * further_excess(pool, segment, members);
    if part.mass > LARGE_PART && part.variances[0] < 2.0 * part.mass * pool.total.variances[0] {
        variance = variance.min(LARGEST_GROUPS * part.mass * pool.quiet_total.variances[0]);
    }
    let as_a_whole = (own * part.mass).powi(2) / variance;
    // Cells that share their groups of rows agree by chance.
    let by_cell = moved_by_cell(pool, members, own) / pool.table.least_excess;
    rest.abs() < own.abs() * part.mass.min(0.5)
        && condition::merit(as_a_whole.max(by_cell), segment, pool.table.dimensions) > 0.0
}

/// The evidence that the rates of these cells have moved the way of `change`, from how well they agree. Shifts of volume
/// among them do not blur it.
fn moved_by_cell(pool: &Pool, members: &[u32], change: f64) -> f64 {
    let sides = members.iter().map(|&at| pool.table.sides[pool.cells[at as usize] as usize]);
    let paired = sides.filter(|[control, test]| pool.table.is_ratio && control.n > 0.0 && test.n > 0.0);
    // The square root keeps the largest cell from deciding alone.
    let moves = Vec::from_iter(paired.map(|[control, test]| {
        ((control.n * test.n / (control.n + test.n)).sqrt(), test.y / test.n - control.y / control.n)
    }));
    let (weight, freedom) = (moves.iter().map(|(weight, _)| weight).sum::<f64>(), moves.len() as f64 - 1.0);
    let mean = moves.iter().map(|(weight, change)| weight * change).sum::<f64>() / weight;
    let variance =
        moves.iter().map(|(weight, change)| (weight * (change - mean)).powi(2)).sum::<f64>() / weight.powi(2);
    if mean * change > 0.0 && variance > 0.0 {
        freedom * (mean * mean / variance / (freedom + 1.0)).ln_1p()
    } else {
        0.0
    }
}
