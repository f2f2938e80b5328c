//! New levels that no single point gives away, found by the means on both sides of each point.

use std::f64::consts::SQRT_2;

use statrs::function::erf::erfc_inv;

use super::Start;
use crate::known::{Known, median, quantile};
use crate::line::Line;

/// The points that are averaged on each side.
const WINDOW: usize = 12;
/// The fewest that show a level at the end of a series.
const SHORTEST: usize = 5;
/// The most that are looked for. A series with more moves all the time.
const MOST_LEVELS: usize = 8;
/// In standard errors, for the error in the standard error. Set by simulating noise and random walks.
const CAUTION: f64 = 1.0;

/// The steps at which a new level starts, such that a series without one gets any with a chance well under `alpha`.
pub(super) fn new_levels(known: &Known, start: &Start, alpha: f64) -> Vec<usize> {
    let (steps, count) = (&known.steps, known.steps.len());
    if count < 3 * WINDOW {
        return Vec::new();
    }
    let without_spike = |at: usize| {
        let spike = if start.trusted[at] { 0.0 } else { start.residuals[at] };
        known.values[at] - start.effects[steps[at] % start.effects.len()] - spike
    };
    let values = Vec::from_iter((0..count).map(without_spike));
    let mut shifts = shifts(&values);
    let needed = SQRT_2 * erfc_inv(alpha / 5.0 / count as f64) + CAUTION;
    let moves = values.windows(2).map(|pair| (pair[1] - pair[0]).powi(2));
    let noise = ((moves.clone().sum::<f64>() - moves.fold(0.0, f64::max)).max(0.0) / (2 * count) as f64)
        .sqrt()
        .max(known.resolution);

    let mut found = Vec::new();
    for _ in 0..MOST_LEVELS {
        let known_shifts = shifts.iter().copied().enumerate().filter(|(_, shift)| !shift.is_nan());
        let largest = known_shifts.max_by(|a, b| a.1.total_cmp(&b.1));
        let Some((at, shift)) = largest.filter(|(_, shift)| *shift > needed * noise) else { break };
        let around = at - WINDOW..count.min(at + WINDOW);
        shifts[around.clone()].fill(f64::NAN);
        let [before, after, both] = [around.start..at, at..around.end, around.clone()]
            .map(|points| Line::through(&steps[points.clone()], &values[points]).squares());
        let nearby = ((before.0 + after.0) / (around.len() - 2) as f64).sqrt();
        // A line that fits better than two levels is a bend in the trend.
        if before.0 + after.0 < both.1 && shift > needed * nearby.max(usual_shift(&shifts) * wandering(&values, at)) {
            found.push(steps[at]);
        }
    }
    found.sort_unstable();
    found
}

/// How far the mean after each point is from that before, beyond the drift, in units in which independent noise keeps its
/// standard deviation. NaN near the ends.
fn shifts(values: &[f64]) -> Vec<f64> {
    let mut sums = vec![0.0; values.len() + 1];
    values.iter().enumerate().for_each(|(at, value)| sums[at + 1] = sums[at] + value);
    let lengths = |at: usize| (WINDOW as f64, WINDOW.min(values.len() - at) as f64);
    let slope = |at: usize| {
        let (before, after) = lengths(at);
        let rise = (sums[at + after as usize] - sums[at]) / after - (sums[at] - sums[at - WINDOW]) / before;
        rise / before.midpoint(after)
    };
    let tested = WINDOW..values.len() + 1 - SHORTEST;
    let drift = median(&mut Vec::from_iter(tested.clone().step_by(2).map(slope)));
    let mut shifts = vec![f64::NAN; values.len()];
    for at in tested {
        let (before, after) = lengths(at);
        shifts[at] = (slope(at) - drift).abs() * (before * after * (before + after)).sqrt() / 2.0;
    }
    shifts
}

/// The standard deviation of the shifts, which is greater than the noise's if the series wanders. It is read from as far
/// out in their tail as leaves room for two other new levels.
fn usual_shift(shifts: &[f64]) -> f64 {
    let mut known = Vec::from_iter(shifts.iter().copied().filter(|shift| !shift.is_nan()));
    let beyond = (3.0 * WINDOW as f64 / known.len() as f64).min(0.4);
    // Few windows give a rough estimate, which must not hide a shift under independent noise.
    let doubt = 1.0 + 0.9 * (WINDOW as f64 / known.len() as f64).sqrt();
    quantile(&mut known, 1.0 - beyond) / (SQRT_2 * erfc_inv(beyond)) / doubt
}

/// How much further the series moves in three points than in one, on either side of `at`, from 1 for independent noise.
fn wandering(values: &[f64], at: usize) -> f64 {
    let squares = |lag: usize| {
        let moves = values[..at].windows(lag + 1).chain(values[at..].windows(lag + 1));
        moves.map(|points| (points[lag] - points[0]).powi(2)).sum::<f64>()
    };
    Some((squares(3) / squares(1)).sqrt()).filter(|ratio| *ratio > 1.0).unwrap_or(1.0)
}
