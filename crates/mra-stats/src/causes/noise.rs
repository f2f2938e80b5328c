//! How much cells differ by chance.

use super::Cells;
use super::pairs::{Pair, totals};

/// The degrees of freedom of a noise that the rows show, which are as good as infinite.
pub(super) const ROWS_FREEDOM: f64 = 1e6;

/// Where the noise is read from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Noise {
    /// The cells' scatter about the explanation. It suits rows that are totals already.
    AmongCells,
    /// The rows' own scatter too, whichever is larger. It suits rows that are events.
    AmongRows,
}

/// For each informative cell: its position, its squared residual, and that residual's binomial expectation.
fn residuals<'a>(pairs: &'a [Pair], groups: &'a [u32]) -> impl Iterator<Item = (usize, f64, f64)> + 'a {
    let shares: Vec<f64> = totals(pairs, groups).into_iter().map(Pair::share).collect();
    let residual = move |(cell, (pair, &group)): (usize, (&Pair, &u32))| {
        let share = shares[group as usize];
        (cell, (pair.after - pair.size() * share).powi(2), pair.size() * share * (1.0 - share))
    };
    pairs.iter().zip(groups).enumerate().map(residual).filter(|(_, _, variance)| *variance > 0.0)
}

impl Noise {
    /// The deviance that a region has by chance, and the degrees of freedom behind that figure.
    pub fn dispersion(self, pairs: &[Pair], groups: &[u32]) -> (f64, f64) {
        let (mut count, mut ratios, mut squares, mut variances) = (0.0, 0.0, 0.0, 0.0);
        for (_, square, variance) in residuals(pairs, groups) {
            (count, ratios, squares, variances) =
                (count + 1.0, ratios + square / variance, squares + square, variances + variance);
        }
        let fitted = totals(pairs, groups).iter().filter(|total| total.before > 0.0 && total.after > 0.0).count();
        let freedom = count - fitted as f64;
        match self {
            Self::AmongCells => (ratios / freedom.max(1.0), freedom),
            Self::AmongRows if freedom > 0.0 => (squares / variances * count / freedom, ROWS_FREEDOM),
            Self::AmongRows => (0.0, ROWS_FREEDOM),
        }
    }
}

/// `pairs` with the weights that make the cells most nearly equal in noise.
///
/// Counts have a variance in proportion to their size. Prices and rates that drift have more in
/// large cells, and sums of uneven values have it where those values are.
pub(super) fn weighted(cells: &Cells, pairs: &[Pair], groups: &[u32]) -> Vec<Pair> {
    let by_size = |power: f64| pairs.iter().map(|pair| pair.size().powf(-power)).collect::<Vec<_>>();
    let by_values = cells.sides.iter().map(|[control, test]| (control.y + test.y) / (control.yy + test.yy)).collect();
    let residuals: Vec<_> = residuals(pairs, groups).collect();
    let cost = |weights: &Vec<f64>| {
        let mean = residuals.iter().map(|&(cell, square, variance)| weights[cell] * square / variance).sum::<f64>();
        residuals.len() as f64 * mean.ln() - residuals.iter().map(|&(cell, ..)| weights[cell].ln()).sum::<f64>()
    };
    let choices = [0.0, 0.25, 0.5, 1.0].map(by_size).into_iter().chain([by_values]);
    let best =
        choices.map(|weights| (cost(&weights), weights)).reduce(|best, next| if next.0 < best.0 { next } else { best });
    let weights = best.map(|(_, weights)| weights).unwrap_or_default();
    pairs.iter().zip(weights).map(|(pair, weight)| pair.scaled(if weight.is_finite() { weight } else { 0.0 })).collect()
}
