//! A metric that rose from nothing, or fell to nothing.
//!
//! Its factor of change is the same everywhere: infinite, or 0. So both sides get a background, the
//! metric's mean level spread evenly over the rows. A region that stayed at 0 then has a factor of 1,
//! and one that has more than its share of the metric stands out.

use super::noise::Noise;
use super::{Cells, Sums};

/// A side counts as empty only if its metric comes from fewer rows than this. See also [`NEGLIGIBLE`].
const FEW_ROWS: f64 = 5.0;
/// A side counts as empty only if its level is this many times below the other side's.
const NEGLIGIBLE: f64 = 20.0;

/// `cells` as a sum over a background, and where its noise shows. `None` unless one side has next to nothing.
pub(super) fn added_to<'a>(cells: &Cells<'a>) -> Option<(Cells<'a>, Noise)> {
    let total = |side: usize, part: fn(&Sums) -> f64| cells.sides.iter().map(|sides| part(&sides[side])).sum::<f64>();
    let level = |side: usize| total(side, |sums| sums.y) / total(side, |sums| sums.n);
    let has_few_rows = |side: usize| total(side, |sums| sums.y).powi(2) <= FEW_ROWS * total(side, |sums| sums.yy);
    let full = (0..2).find(|&full| has_few_rows(1 - full) && NEGLIGIBLE * level(1 - full) < level(full))?;
    let mean = level(full);
    let raised = |sides: &[Sums; 2]| {
        let Sums { y, n, yy, .. } = sides[full];
        let background = Sums { y: mean * n, n, ..Sums::default() };
        [background, Sums { y: background.y + y, yy, ..background }]
    };
    // Among cells that are mostly 0, a single event would pass for a cause. Totals show in every row of their cell.
    let affected = || cells.sides.iter().map(|sides| sides[full]).filter(|sums| sums.y > 0.0 && sums.n > 0.0);
    let rows_with_some: f64 = affected().map(|sums| sums.y * sums.y / sums.yy).sum();
    let rows: f64 = affected().map(|sums| sums.n * sums.n / sums.nn).sum();
    let noise = if rows_with_some >= 0.75 * rows { Noise::AmongCells } else { Noise::AmongRows };
    Some((Cells { sides: cells.sides.iter().map(raised).collect(), is_ratio: false, ..*cells }, noise))
}
