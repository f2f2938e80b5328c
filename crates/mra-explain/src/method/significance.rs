//! The test of one segment against the rest, by the noise that is left once it has been fitted.

use mra_stats::student::two_sided_p;

use super::contrast::{Contrast, Scale};
use super::noise::Overdispersion;
use super::residuals::{Fit, Residual};
use super::score::{Weighted, of_difference, weighted};
use super::sums::quotient;
use super::tuning::{ALPHA, FAR_SMALLER, FEW_EVENTS, GATHERED_EXCESS};

/// -2 ln p of a t statistic whose square is `square`.
pub(super) fn evidence_of(square: f64, degrees_of_freedom: f64) -> f64 {
    match two_sided_p(square.sqrt(), degrees_of_freedom) {
        p if p > 0.0 => -2.0 * p.ln(),
        // The p-value is too small for a float. This is the leading term of its logarithm.
        0.0 => {
            let [square, count] = [square, degrees_of_freedom].map(|number| number.min(f32::MAX.into()));
            count * (square / count).ln_1p()
        }
        _ => 0.0,
    }
}

/// Whether this much `evidence` would be significant had there been no search.
pub(super) fn is_nominal(evidence: f64) -> bool {
    evidence.abs() > -2.0 * ALPHA.ln()
}

/// The evidence, as -2 ln p, that `members` have a change unlike the `rest`'s on every scale, with the sign of the difference. The
/// other `segments` have changes of their own. Cells that scatter over `most_overdispersion` times as much as their rows explain
/// really differ.
pub(super) fn test(
    contrast: &Contrast,
    [members, rest]: [&[u32]; 2],
    segments: &[&[u32]],
    most_overdispersion: f64,
) -> f64 {
    let (pool, groups) = ([members, rest].concat(), [segments, &[members, rest]].concat());
    // A segment that has lost its rows hides the design.
    let [of_pool, of_rest] = [&pool[..], rest].map(|cells| contrast.fixed_sides(cells));
    let is_fixed = [0, 1].map(|side| of_pool[side] || of_rest[side]);
    let reference = contrast.bounded_total_of(rest, is_fixed);
    let within = |cells: &[u32]| {
        cells.iter().flat_map(|&cell| contrast.sides_of(cell)).map(|own| (own.rows - 1.0).max(0.0)).sum::<f64>()
    };
    // A few totals can be alike by chance, so the other cells lend the smaller part some degrees of freedom (Smyth, 2004).
    let (own, lent) = match is_fixed {
        [true, true] => (within(members).min(within(rest)), within(&pool).min(FEW_EVENTS as f64)),
        _ => (f64::INFINITY, 0.0),
    };
    let (within_cells, lent_share) = (own + lent, quotient(lent, own + lent));
    let rows = [members, rest].map(|cells| contrast.rows_of(cells));
    let on_scale = |&scale: &Scale| {
        let fit = Fit::new(contrast, scale, is_fixed, &pool, Some(&reference));
        let residuals = fit.residuals(contrast, &pool);
        let difference = |noise: Overdispersion| {
            Difference::new(weighted(contrast, is_fixed, &residuals, noise, &pool), members.len())
        };
        let noise = Overdispersion::new(contrast, scale, is_fixed, &groups);
        let by_scatter =
            difference(noise).map_or(0.0, |own| own.by_scatter(noise, most_overdispersion, [within_cells, lent_share]));
        let by_rows = is_large(rows)
            .then(|| difference(Overdispersion::default()))
            .flatten()
            .map_or(0.0, |own| own.by_rows(rows, within_cells));
        if by_rows.abs() > by_scatter.abs() { by_rows } else { by_scatter }
    };
    let each = Scale::all_for(contrast.kind, &reference).iter().map(on_scale);
    each.reduce(|a, b| if a.abs() < b.abs() { a } else { b }).unwrap_or(0.0)
}

/// Whether neither a segment nor its rest, which have so many `rows`, is far smaller than their pool.
pub(super) fn is_large([inside, outside]: [f64; 2]) -> bool {
    inside.min(outside) > FAR_SMALLER * (inside + outside)
}

/// A segment's score less its share of the pool's.
struct Difference<'a> {
    cells: Weighted<'a>,
    /// The segment has the first so many cells.
    members: usize,
    share: f64,
    value: f64,
}

impl<'a> Difference<'a> {
    /// `None` if the segment or the rest has no size.
    fn new(cells: Weighted<'a>, members: usize) -> Option<Self> {
        let empty = Self { cells, members, share: 0.0, value: 0.0 };
        let [[value, others], [size, more]] =
            [empty.parts(|own, weight| weight * own.value), empty.parts(|own, weight| weight * own.seen_size)];
        let share = size / (size + more);
        (size != 0.0 && more != 0.0).then_some(Self { share, value: value - share * (value + others), ..empty })
    }

    /// The sum of a function of each cell and its weight, over the segment and over the rest.
    fn parts(&self, of: impl Fn(&Residual, f64) -> f64) -> [f64; 2] {
        [0..self.members, self.members..self.cells.weights.len()]
            .map(|part| part.map(|at| of(&self.cells.residuals[at], self.cells.weights[at])).sum())
    }

    /// Its variance, given each cell's.
    fn variance(&self, of: impl Fn(&Residual) -> f64) -> f64 {
        let [own, others] = self.parts(|own, weight| weight * weight * of(own));
        of_difference(self.share, own, others)
    }

    /// The signed evidence, with the overdispersion that all the cells show. The rows' own variance has `within_cells` degrees of freedom,
    /// of which the `lent_share` is the usual variance's.
    fn by_scatter(&self, noise: Overdispersion, most_overdispersion: f64, [within_cells, lent_share]: [f64; 2]) -> f64 {
        if within_cells + noise.degrees_of_freedom == 0.0 {
            return 0.0;
        }
        let (own, usual) = (self.variance(|own| own.variance), self.variance(|own| self.cells.usual * own.size));
        let (of_rows, further) = (own + lent_share * (usual - own).max(0.0), self.variance(|own| noise.of(own)));
        let all = of_rows + further;
        // Satterthwaite's degrees of freedom, and no more than those of a t with the kurtosis of this sum.
        let unsure = quotient(of_rows * of_rows, within_cells) + quotient(further * further, noise.degrees_of_freedom);
        let [own, others] = self.parts(|own, weight| (weight * weight * noise.of(own)).powi(2));
        let kurtosis = noise.kurtosis * (own * (1.0 - self.share).powi(4) + others * self.share.powi(4)) / (all * all);
        let fitted = evidence_of(self.value * self.value / all, (all * all / unsure).min(4.0 + 6.0 / kurtosis));
        let most = most_overdispersion * of_rows.max(usual);
        fitted.max(evidence_of(self.value * self.value / most, within_cells)).copysign(self.value)
    }

    /// The same for a large segment, whose rest may scatter far more than it does. It and the rest have so many `rows`.
    ///
    /// The design effect (Kish, 1965) is what the smaller of the two would have if all the rows that move together were in it. The
    /// difference must also show against the segment's own dispersion, by Pearson's estimate.
    fn by_rows(&self, [inside, outside]: [f64; 2], within_cells: f64) -> f64 {
        let mean = self.parts(|own, weight| weight * own.value)[0] / self.parts(|own, weight| weight * own.size)[0];
        let cells = self.cells.residuals[..self.members].iter().filter(|own| own.variance > 0.0);
        let squares: f64 = cells.clone().map(|own| (own.value - mean * own.size).powi(2) / own.variance).sum();
        let (count, square) = (cells.count() as f64, self.value * self.value / self.variance(|own| own.variance));
        let design_effect = 1.0 + GATHERED_EXCESS * inside.max(outside) / inside.min(outside);
        let shows = count > 1.0 && is_nominal(evidence_of(square * (count - 1.0) / squares, within_cells));
        if shows { evidence_of(square / design_effect, within_cells).copysign(self.value) } else { 0.0 }
    }
}
