//! The noise of a table of totals.
//!
//! Where each cell has, say, a row for each day, its rows are no sample: how many there are is fixed, and so is the cell's
//! level. Their spread about the whole's level then far overstates the noise.

use super::CLUSTERED;
use super::dispersion::{MEDIAN_SQUARE, robust_mean};
use super::influence::{Baseline, Influence};
use crate::causes::Sums;
use crate::known::median;

/// A cell's rows are divided between the sides by design if they are this near the usual division, in chi-square units.
const EVEN: f64 = 0.02;
/// The share of the mass that such cells must have.
const MOSTLY: f64 = 0.6;
/// With this many cells, their scatter shows the noise.
const MANY_CELLS: usize = 12;
/// With this many rows in a cell, they show its noise.
const MANY_ROWS: f64 = 100.0;

/// Cells of about one size share a noise level, if there are this many of them.
const CELLS_A_SIZE: usize = 100;
/// The noise of a lone total that is no count, as a share of it.
const ASSUMED_NOISE: f64 = 0.01;

/// Whether these cells, which have these influences, are such a table.
pub(super) fn are_totals<'a>(cells: impl Iterator<Item = &'a [Sums; 2]> + Clone, influences: &[Influence]) -> bool {
    let rows = [0, 1].map(|side| cells.clone().map(|cell| cell[side].rows).sum::<f64>());
    let usual = rows[1] / (rows[0] + rows[1]);
    let is_even = |[control, test]: &[Sums; 2]| {
        let all = control.rows + test.rows;
        control.rows * test.rows > 0.0 && (test.rows - usual * all).powi(2) < EVEN * usual * (1.0 - usual) * all
    };
    cells.zip(influences).filter(|(cell, _)| is_even(cell)).map(|(_, influence)| influence.mass).sum::<f64>() >= MOSTLY
}

/// Replaces the variances of the `influences` of such `cells`. Returns the degrees of freedom behind them.
pub(super) fn of_totals<'a>(
    cells: impl Iterator<Item = &'a [Sums; 2]> + Clone,
    baseline: &Baseline,
    influences: &mut [Influence],
) -> f64 {
    let freedom: f64 = cells.clone().flatten().map(|sums| (sums.rows - 1.0).max(0.0)).sum();
    let are_counts = cells.clone().flatten().all(|sums| sums.y.fract() == 0.0);
    let noise = |sums: &Sums| match sums.rows > 1.0 && sums.n > 0.0 {
        true => sums.scatter(sums.y / sums.n) * sums.rows / (sums.rows - 1.0),
        false if are_counts => sums.y.abs(),
        false => (ASSUMED_NOISE * sums.y).powi(2),
    };
    for (cell, influence) in cells.zip(&mut *influences) {
        let variance =
            |way: usize| (0..2).map(|side| baseline.terms[way][side].scale.powi(2) * noise(&cell[side])).sum::<f64>();
        influence.variances = [0, 1].map(|way| variance(way) + baseline.least_variance(influence.mass));
    }
    if influences.len() < MANY_CELLS {
        return if freedom > 0.0 { freedom.max(4.0) } else { f64::INFINITY };
    }
    // Cells that differ no more than their many rows do are samples after all, as in a stratified experiment.
    if freedom >= MANY_ROWS * influences.len() as f64 && median_excess(influences) < CLUSTERED {
        return freedom;
    }
    among_cells(influences, baseline);
    influences.len() as f64 / 2.0
}

/// How many times further from the usual change the usual cell is than its variance allows, in squares.
fn median_excess(influences: &[Influence]) -> f64 {
    let cells = || influences.iter().filter(|cell| cell.mass > 0.0);
    let centre = median(&mut Vec::from_iter(cells().map(|cell| cell.values[1] / cell.mass)));
    let square = |cell: &Influence| (cell.values[1] - centre * cell.mass).powi(2) / cell.variances[1];
    median(&mut Vec::from_iter(cells().map(square))) / MEDIAN_SQUARE
}

/// Takes the noise from how far the cells are from the way of changing alike that fits them better. Small cells are noisier for their size.
fn among_cells(influences: &mut [Influence], baseline: &Baseline) {
    let mut order = Vec::from_iter((0..influences.len()).filter(|&at| influences[at].mass > 0.0));
    order.sort_by(|&a, &b| influences[a].mass.total_cmp(&influences[b].mass));
    let centres = [0, 1].map(|way| {
        median(&mut Vec::from_iter(order.iter().map(|&at| influences[at].values[way] / influences[at].mass)))
    });
    let sizes = (order.len() / CELLS_A_SIZE).clamp(1, 16);
    for alike in order.chunks(order.len().div_ceil(sizes).max(1)) {
        // Between a Poisson's variance and one in proportion to the square.
        let shape = |influence: &Influence| influence.mass.powf(1.5);
        let level = |way: usize| {
            let ratio = |&at: &usize| {
                (
                    (influences[at].values[way] - centres[way] * influences[at].mass).powi(2) / shape(&influences[at]),
                    1.0,
                )
            };
            robust_mean(alike.iter().map(ratio).collect())
        };
        let level = level(0).min(level(1));
        for &at in alike {
            influences[at].variances =
                [level * shape(&influences[at]) + baseline.least_variance(influences[at].mass); 2];
        }
    }
}
