//! Each cell's change, as two amounts that add up over a region.

use std::iter::Sum;
use std::ops::{Add, Sub};

use super::{Cells, Misfit, Scoring, Sums};

/// A cell with this many rows has a size that its noise hardly moves.
const MANY_EVENTS: f64 = 40.0;

/// A cell's amounts before and after. With no change, the two are equal but for noise.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pair {
    pub before: f64,
    pub after: f64,
    /// The variance of their difference, if rows are independent.
    pub spread: f64,
}

impl Pair {
    pub fn size(self) -> f64 {
        self.before + self.after
    }

    /// The fraction of the two amounts that is `after`.
    pub fn share(self) -> f64 {
        if self.size() > 0.0 { self.after / self.size() } else { 0.5 }
    }

    /// Twice the binomial log-likelihood, at the pair's observed share.
    pub fn fit(self) -> f64 {
        2.0 * (x_ln(self.after, self.size()) + x_ln(self.before, self.size()))
    }

    /// How far its factor of change is from `usual`, on a log scale.
    pub fn movement(self, usual: f64) -> f64 {
        (self.after / self.before / usual).ln().abs()
    }

    /// The deviance that its rows give it by chance, which is about the size of a large one of them.
    pub fn row_noise(self) -> f64 {
        self.spread / self.size()
    }

    pub fn scaled(self, weight: f64) -> Self {
        Self { before: self.before * weight, after: self.after * weight, spread: self.spread * weight * weight }
    }
}

impl Add for Pair {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { before: self.before + other.before, after: self.after + other.after, spread: self.spread + other.spread }
    }
}

impl Sub for Pair {
    type Output = Self;

    fn sub(self, part: Self) -> Self {
        // What is left of equal amounts is rounding.
        let less = |whole: f64, part: f64| if whole - part > 1e-12 * whole { whole - part } else { 0.0 };
        Self {
            before: less(self.before, part.before),
            after: less(self.after, part.after),
            spread: less(self.spread, part.spread),
        }
    }
}

impl Sum for Pair {
    fn sum<I: Iterator<Item = Self>>(pairs: I) -> Self {
        pairs.fold(Self::default(), Add::add)
    }
}

/// `x ln(x / y)`, and 0 where either is 0.
fn x_ln(x: f64, y: f64) -> f64 {
    if x > 0.0 && y > 0.0 { x * (x / y).ln() } else { 0.0 }
}

/// The binomial deviance of `after` out of `size`, where `expected` was due.
pub(super) fn misfit(after: f64, expected: f64, size: f64) -> f64 {
    (2.0 * (x_ln(after, expected) + x_ln(size - after, size - expected))).max(0.0)
}

/// What a ratio's test side is compared with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pairing {
    /// The same cell's control side, with Mantel and Haenszel's weights. A shift of volume is then no change.
    WithinCells,
    /// The control side of the whole region, once each side is measured against the population's ratio.
    WithPopulation,
}

fn quotient(dividend: f64, divisor: f64) -> f64 {
    if divisor > 0.0 { dividend / divisor } else { 0.0 }
}

pub(super) fn of(cells: &Cells, pairing: Pairing) -> Vec<Pair> {
    let total = |side: usize| cells.sides.iter().fold((0.0, 0.0), |(y, n), cell| (y + cell[side].y, n + cell[side].n));
    let ((y0, n0), (y1, n1)) = (total(0), total(1));
    let pair = |[control, test]: &[Sums; 2]| {
        if !cells.is_ratio {
            return Pair { before: control.y, after: test.y, spread: control.yy + test.yy };
        }
        // The side that has more of the denominator is scaled down to the other.
        let weights = |control: f64, test: f64| [test, control].map(|other| 2.0 * quotient(other, control + test));
        if pairing == Pairing::WithinCells {
            let ([w0, w1], ratio) = (weights(control.n, test.n), quotient(control.y + test.y, control.n + test.n));
            let spread = w0 * w0 * control.scatter(ratio) + w1 * w1 * test.scatter(ratio);
            let is_paired = control.n > 0.0 && test.n > 0.0;
            return Pair { before: w0 * control.y, after: w1 * test.y, spread }.scaled(f64::from(is_paired));
        }
        let ([w0, w1], r0, r1) = (weights(n0, n1), quotient(y0, n0), quotient(y1, n1));
        Pair {
            before: w0 * control.y + w1 * r0 * test.n,
            after: w1 * test.y + w0 * r1 * control.n,
            spread: w0 * w0 * control.scatter(r0) + w1 * w1 * test.scatter(r1),
        }
    };
    cells.sides.iter().map(pair).collect()
}

/// Whether most cells, and nearly all of the denominator, have rows on both sides.
pub(super) fn is_dense(cells: &Cells) -> bool {
    let volume = |[control, test]: &[Sums; 2]| control.n + test.n;
    let paired = || cells.sides.iter().filter(|[control, test]| control.n > 0.0 && test.n > 0.0);
    paired().count() * 2 > cells.sides.len()
        && paired().map(volume).sum::<f64>() >= 0.9 * cells.sides.iter().map(volume).sum::<f64>()
}

/// Whether most cells have a few rows, which fall on either side by chance. Weighing such a cell by its size would
/// weigh it by its noise.
pub(super) fn has_few_events(cells: &Cells) -> bool {
    let is_few = |rows: f64| rows < MANY_EVENTS;
    let few = cells.sides.iter().filter(|[control, test]| is_few(control.rows + test.rows)).count();
    2 * few > cells.sides.len() && fall_by_chance(&cells.sides, is_few)
}

/// Whether rows are events, and not totals for each period. Cells of a row or two could be either.
pub(super) fn are_events(cells: &[[Sums; 2]]) -> bool {
    fall_by_chance(cells, |rows| rows >= 3.0)
}

/// Whether rows fall on either side by chance, in the cells whose number of rows `counts`.
fn fall_by_chance(cells: &[[Sums; 2]], counts: impl Fn(f64) -> bool) -> bool {
    let rows = [0, 1].map(|side| cells.iter().map(|cell| cell[side].rows).sum::<f64>());
    let usual = rows[1] / (rows[0] + rows[1]);
    let each =
        cells.iter().map(|[control, test]| (test.rows, control.rows + test.rows)).filter(|(_, all)| counts(*all));
    let (count, misfit) = each.fold((0.0, 0.0), |(count, misfit), (test, all)| {
        (count + 1.0, misfit + (test - usual * all).powi(2) / (usual * (1.0 - usual) * all))
    });
    // By chance the misfit is 1 for each cell, and by design it is 0.
    misfit > 0.7 * count
}

/// The factor that means no change. It is 1, unless a sum's sides are periods of unlike length.
/// That shows when no large region has about as many rows on one side as on the other.
pub(super) fn usual_factor(cells: &Cells) -> f64 {
    let rows: Vec<Pair> =
        cells.sides.iter().map(|[control, test]| Pair { before: control.n, after: test.n, spread: 0.0 }).collect();
    let all: Pair = rows.iter().copied().sum();
    let is_even = |region: Pair| region.size() > all.size() / 10.0 && region.movement(1.0) < 0.1;
    let is_alike = cells.is_ratio || cells.codes.iter().any(|codes| totals(&rows, codes).into_iter().any(is_even));
    if is_alike { 1.0 } else { all.after / all.before }
}

/// Each group's total.
pub(super) fn totals(pairs: &[Pair], groups: &[u32]) -> Vec<Pair> {
    let mut totals = vec![Pair::default(); groups.iter().max().map_or(0, |&last| last as usize + 1)];
    pairs.iter().zip(groups).for_each(|(&pair, &group)| totals[group as usize] = totals[group as usize] + pair);
    totals
}

/// `pairs`, with those that have unusually large rows scaled down to the usual.
pub(super) fn winsorised(pairs: &[Pair]) -> Vec<Pair> {
    let usual = pairs.iter().copied().sum::<Pair>().row_noise();
    pairs
        .iter()
        .map(|&pair| if pair.row_noise() > usual { pair.scaled(usual / pair.row_noise()) } else { pair })
        .collect()
}

/// The misfit of regions, when the cells of each group change alike.
pub(super) fn scoring(pairs: &[Pair], groups: &[u32]) -> Scoring {
    let totals = totals(pairs, groups);
    let mut columns: [Vec<f64>; 4] = Default::default();
    for (pair, &group) in pairs.iter().zip(groups) {
        let expected = pair.size() * totals[group as usize].share();
        let values = [pair.after, expected, pair.size(), misfit(pair.after, expected, pair.size())];
        columns.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
    }
    Scoring { columns, formula: Misfit { total: totals.into_iter().sum::<Pair>().size() } }
}
