//! A robust first fit by medians, which spikes cannot move.

use crate::known::{Known, median, median_slope, quantile};

/// A departure that lasts longer than this many points, and than a season, is a new level.
const LONGEST_SPIKE: usize = 10;
/// Caps the running median's window, and so its cost.
const LONGEST_REACH: usize = 200;
/// The distance that makes a point suspect, in upper quartiles of the absolute residuals: about three standard
/// deviations.
const SUSPECT_DISTANCE: f64 = 2.5;
/// With no other noise, departures more common than this are the noise.
const RARE_SHARE: f64 = 0.1;

/// What the least-squares fit starts from.
pub(crate) struct Start {
    /// Each point less the medians.
    pub residuals: Vec<f64>,
    /// Whether each point is near enough to be fitted.
    pub trusted: Vec<bool>,
    /// The effect of each phase.
    pub effects: Vec<f64>,
    /// The steps at which the level jumps.
    pub jumps: Vec<usize>,
}

impl Start {
    /// `season` is ignored if the points are too few to show it.
    pub fn of(known: &Known, season: usize) -> Self {
        let season = seen_phases(&known.steps, season).map_or(1, |seen| seen.len());
        let (steps, count) = (&known.steps, known.steps.len());
        let reach = season.clamp(LONGEST_SPIKE, LONGEST_REACH).min((count - 1) / 2);
        let lag = if count / 2 >= season { count / 2 / season * season } else { count / 2 };
        let slope = median_slope(steps, &known.values, lag);
        let level: Vec<f64> = steps.iter().zip(&known.values).map(|(&step, y)| y - slope * step as f64).collect();

        let mut members = vec![Vec::new(); season];
        steps.iter().enumerate().for_each(|(i, step)| members[step % season].push(i));
        let (mut effects, mut trend, mut adjusted) = (vec![0.0; season], vec![0.0; count], level.clone());
        for _ in 0..if season > 1 { 3 } else { 1 } {
            for (effect, members) in effects.iter_mut().zip(&members) {
                *effect = median(&mut members.iter().map(|&i| level[i] - trend[i]).collect::<Vec<_>>());
                members.iter().for_each(|&i| adjusted[i] = level[i] - *effect);
            }
            trend = running_median(steps, &adjusted, reach);
        }

        let residuals: Vec<f64> = adjusted.iter().zip(&trend).map(|(value, trend)| value - trend).collect();
        let distances: Vec<f64> = residuals.iter().map(|residual| residual.abs()).collect();
        let limit = suspect_distance(&distances, known.resolution);
        // A phase that is much noisier than the rest is held to its own spread.
        let of_phase = |members: &Vec<usize>| {
            let wider = SUSPECT_DISTANCE * 1.7 * median(&mut members.iter().map(|&i| distances[i]).collect::<Vec<_>>());
            if season > 1 && members.len() >= 5 && wider > 2.0 * limit { wider } else { limit }
        };
        let limits: Vec<f64> = members.iter().map(of_phase).collect();
        let trusted = distances.iter().zip(steps).map(|(&distance, step)| distance <= limits[step % season]).collect();
        let jumps = jumps(&adjusted, &trend, reach, limit).into_iter().map(|i| steps[i]).collect();
        Self { residuals, trusted, effects, jumps }
    }
}

fn suspect_distance(distances: &[f64], resolution: f64) -> f64 {
    let mut departures: Vec<f64> = distances.iter().copied().filter(|&distance| distance > resolution).collect();
    let mut quartile = quantile(&mut distances.to_vec(), 0.75);
    if quartile <= resolution && departures.len() > 3.max((RARE_SHARE * distances.len() as f64) as usize) {
        quartile = quantile(&mut departures, 0.5);
    }
    SUSPECT_DISTANCE * quartile.max(resolution)
}

/// The median of the points within `reach` of each one, continued to the ends by resistant lines.
fn running_median(steps: &[usize], values: &[f64], reach: usize) -> Vec<f64> {
    let (count, width) = (values.len(), 2 * reach + 1);
    let mut medians = vec![0.0; count];
    let mut window = values[..width].to_vec();
    window.sort_by(f64::total_cmp);
    for i in reach..count - reach {
        crate::interrupt::checkpoint();
        medians[i] = window[reach];
        if let Some(&entering) = values.get(i + reach + 1) {
            window.remove(window.partition_point(|value| value.total_cmp(&values[i - reach]).is_lt()));
            window.insert(window.partition_point(|value| value.total_cmp(&entering).is_lt()), entering);
        }
    }
    for (end, window) in [(0..reach, 0..width), (count - reach..count, count - width..count)] {
        // Pairs a short way apart, so that a run of spikes at the very end is in few of them.
        let slope = median_slope(&steps[window.clone()], &values[window.clone()], reach.div_ceil(2));
        let height = median(&mut window.map(|i| values[i] - slope * steps[i] as f64).collect::<Vec<_>>());
        end.for_each(|i| medians[i] = height + slope * steps[i] as f64);
    }
    medians
}

/// The points at which the running median, which keeps edges sharp, moves by more than `limit` at once.
fn jumps(values: &[f64], medians: &[f64], reach: usize, limit: f64) -> Vec<usize> {
    let movement = |i: usize| (medians[i] - medians[i - 1]).abs();
    let is_abrupt = |i: usize| {
        let around = (medians[i + reach / 2] - medians[i - 1 - reach / 2]).abs();
        movement(i) > limit && movement(i) > around / 3.0 && (values[i] - values[i - 1]).abs() > limit
    };
    let mut found: Vec<usize> = (reach + 1..values.len() - reach).filter(|&i| is_abrupt(i)).collect();
    found.dedup_by(|later, earlier| *later - *earlier <= reach);
    found
}

/// Which phases have a known point, or `None` when there are too few to estimate the season.
pub(super) fn seen_phases(steps: &[usize], season: usize) -> Option<Vec<bool>> {
    let span = steps.last()? - steps.first()? + 1;
    if season < 2 || span / season < crate::season::fewest_cycles(season) {
        return None;
    }
    let mut seen = vec![false; season];
    steps.iter().for_each(|step| seen[step % season] = true);
    (steps.len() >= 2 * seen.iter().filter(|&&seen| seen).count()).then_some(seen)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::known::samples::counts;

    #[test]
    fn the_running_median_agrees_with_its_definition() {
        let values = counts(1, 300, 4.0);
        let found = running_median(&(0..300).collect::<Vec<_>>(), &values, 6);
        for (window, found) in values.windows(13).zip(&found[6..]) {
            assert_eq!(*found, median(&mut window.to_vec()));
        }
    }
}
