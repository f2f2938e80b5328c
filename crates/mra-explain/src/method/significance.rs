//! The test of one segment against the rest, by the noise that is left once it has been fitted.

use mra_stats::student::two_sided_p;

use super::contrast::{Contrast, Scale};
use super::noise::Overdispersion;
use super::residuals::{Fit, Residual};
use super::score::{Weighted, of_difference, weighted};
use super::sums::quotient;
use super::tuning::MOST_OVERDISPERSION;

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

/// The evidence, as -2 ln p, that `members` have a change unlike the `rest`'s on every scale, with the sign of the difference. The
/// other `segments` have changes of their own.
pub(super) fn test(contrast: &Contrast, [members, rest]: [&[u32]; 2], segments: &[&[u32]]) -> f64 {
    let (pool, groups) = ([members, rest].concat(), [segments, &[members, rest]].concat());
    // A segment that has lost its rows hides the design.
    let [of_pool, of_rest] = [&pool[..], rest].map(|cells| contrast.fixed_sides(cells));
    let (is_fixed, reference) = ([0, 1].map(|side| of_pool[side] || of_rest[side]), contrast.total_of(rest));
    let within_cells = match is_fixed {
        [true, true] => {
            pool.iter().flat_map(|&cell| contrast.sides_of(cell)).map(|own| (own.rows - 1.0).max(0.0)).sum()
        }
        _ => f64::INFINITY,
    };
    let on_scale = |&scale: &Scale| {
        let noise = Overdispersion::new(contrast, scale, is_fixed, &groups);
        let cells = weighted(contrast, &Fit::new(contrast, scale, is_fixed, &pool, Some(&reference)), noise, &pool);
        t_test(&cells, members.len(), noise, within_cells)
    };
    let each = Scale::all_for(contrast.kind, &reference).iter().map(on_scale);
    each.reduce(|a, b| if a.abs() < b.abs() { a } else { b }).unwrap_or(0.0)
}

/// That of the first so many `members` of `cells`. The rows' own variance has `within_cells` degrees of freedom.
fn t_test(cells: &Weighted, members: usize, noise: Overdispersion, within_cells: f64) -> f64 {
    let Weighted { residuals, weights, usual } = cells;
    let parts = |of: &dyn Fn(&Residual, f64) -> f64| {
        [0..members, members..residuals.len()].map(|part| part.map(|at| of(&residuals[at], weights[at])).sum::<f64>())
    };
    let ([value, others], [size, more]) =
        (parts(&|own, weight| weight * own.value), parts(&|own, weight| weight * own.size));
    if size == 0.0 || more == 0.0 || within_cells + noise.degrees_of_freedom == 0.0 {
        return 0.0;
    }
    let share = size / (size + more);
    let distance = value - share * (value + others);
    let variance = |of: &dyn Fn(&Residual) -> f64| {
        let [own, others] = parts(&|own, weight| weight * weight * of(own));
        of_difference(share, own, others)
    };
    let (of_rows, further) = (variance(&|own| own.variance), variance(&|own| noise.of(own)));
    let all = of_rows + further;

    // Satterthwaite's degrees of freedom, and no more than those of a t with the kurtosis of this sum.
    let unsure = quotient(of_rows * of_rows, within_cells) + quotient(further * further, noise.degrees_of_freedom);
    let [own, others] = parts(&|own, weight| (weight * weight * noise.of(own)).powi(2));
    let kurtosis = noise.kurtosis * (own * (1.0 - share).powi(4) + others * share.powi(4)) / (all * all);
    let by_scatter = evidence_of(distance * distance / all, (all * all / unsure).min(4.0 + 6.0 / kurtosis));

    let most = MOST_OVERDISPERSION * of_rows.max(variance(&|own| usual * own.size));
    by_scatter.max(evidence_of(distance * distance / most, within_cells)).copysign(distance)
}
