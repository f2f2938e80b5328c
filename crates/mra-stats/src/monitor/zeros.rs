//! What a series' zeros mean: a closed day, a late start, an ordinary quiet day, or an outage.

use crate::known::{median, quantile};
use crate::student::two_sided_p;

/// Zeros are ordinary once they come in this many separate runs, and in this share of the points.
const ORDINARY_RUNS: usize = 5;
const ORDINARY_SHARE: f64 = 0.04;
/// A zero is no outage at a time of the week that is open in no more than this share of the weeks.
pub(super) const OFTEN_CLOSED: f64 = 0.6;
/// An outage starts under the first share of the level before it, and ends above the second.
const OUTAGE: (f64, f64) = (0.1, 0.3);

/// The phases of a cycle in which `is_open` holds for at most this `share` of the cycles, though it nearly always does in the others.
pub(super) fn closed_phases(values: &[f64], period: usize, share: f64, is_open: impl Fn(f64) -> bool) -> Vec<bool> {
    if period < 2 || values.len() / 3 < period {
        return vec![false];
    }
    let (mut counts, cycles) = (vec![0; period], values.len() / period);
    values.iter().enumerate().for_each(|(step, &value)| counts[step % period] += usize::from(is_open(value)));
    let closed_at = |most: usize, usual: f64| {
        let open = || counts.iter().filter(|&&count| count > most);
        let is_regular = open().count() > 0 && open().sum::<usize>() as f64 >= usual * (open().count() * cycles) as f64;
        is_regular.then(|| counts.iter().map(|&count| count <= most).collect())
    };
    // A phase that is open now and then counts as closed only beside others that are surely open.
    closed_at((share * cycles as f64) as usize, 0.9).or_else(|| closed_at(0, 0.8)).unwrap_or(vec![false])
}

/// Makes gaps of the zeros at the times of the week that are mostly closed.
pub(super) fn without_closed(values: &[f64], week: usize) -> Vec<f64> {
    let closed = closed_phases(values, week, OFTEN_CLOSED, |value| value.abs() > 0.0);
    values
        .iter()
        .enumerate()
        .map(|(step, &value)| if value == 0.0 && closed[step % closed.len()] { f64::NAN } else { value })
        .collect()
}

/// Where a run of zeros starts that goes on to the end, if it is long and zeros were rare before it.
pub(super) fn stopped_at(values: &[f64]) -> Option<usize> {
    let start = values.iter().rposition(|value| value.abs() > 0.0)? + 1;
    let is_long = values[start..].iter().filter(|value| **value == 0.0).count() >= 5;
    (is_long && start >= 8 && zeros_of(&values[..start]).0 < ORDINARY_SHARE).then_some(start)
}

/// How many of the first steps come before the series starts: a run of zeros, after which there are hardly any.
pub(super) fn late_start(values: &[f64]) -> usize {
    let start = values.iter().position(|value| value.abs() > 0.0).unwrap_or(0);
    let (zeros, others) = values[start..].iter().fold((0, 0), |(zeros, others), value| {
        (zeros + usize::from(*value == 0.0), others + usize::from(value.abs() > 0.0))
    });
    if values[..start].iter().filter(|value| **value == 0.0).count() >= 3 && others >= 8 && zeros * 3 < others {
        start
    } else {
        0
    }
}

/// The share of the known values that are 0, and the number of runs that they come in.
fn zeros_of(values: &[f64]) -> (f64, usize) {
    let known = Vec::from_iter(values.iter().filter(|value| value.is_finite()).map(|value| *value == 0.0));
    let runs = known.chunk_by(|a, b| a == b).filter(|run| run[0]).count();
    (known.iter().filter(|is_zero| **is_zero).count() as f64 / known.len() as f64, runs)
}

/// The share of the known values that are 0, if zeros come and go.
pub(super) fn scattered_zeros(values: &[f64]) -> Option<f64> {
    let (share, runs) = zeros_of(values);
    (runs >= ORDINARY_RUNS && share >= ORDINARY_SHARE).then_some(share)
}

/// The share of the known values that are 0, if zeros come and go, are most of the series, or are near its other values.
pub(super) fn ordinary_zeros(values: &[f64], season: usize) -> Option<f64> {
    let (share, runs) = zeros_of(values);
    // Under a long season, as of hours, the low values may all be the night's.
    let comes_near = || {
        let mut others = Vec::from_iter(values.iter().copied().filter(|value| *value > 0.0));
        season <= 7 && others.len() >= 8 && quantile(&mut others, 0.1) < 0.35 * median(&mut others)
    };
    (share > 0.5 || (runs >= ORDINARY_RUNS && share >= ORDINARY_SHARE) || (runs >= 2 && comes_near())).then_some(share)
}

/// The steps in the runs of zeros that chance does not explain, where this `share` of the points is 0.
pub(super) fn improbable_runs(values: &[f64], share: f64, alpha: f64) -> Vec<usize> {
    let known = Vec::from_iter((0..values.len()).filter(|&step| values[step].is_finite()));
    let runs = || known.chunk_by(|&a, &b| (values[a] == 0.0) == (values[b] == 0.0)).filter(|run| values[run[0]] == 0.0);
    let (zeros, count) = (share * known.len() as f64, runs().count() as f64);
    let logs = [1, 2].map(|power| runs().map(|run| (run.len() as f64).ln().powi(power)).sum::<f64>());
    // Quiet days come together, so the chance that a run goes on is taken from the other runs.
    let is_improbable = |run: &&[usize]| {
        let others = zeros - run.len() as f64;
        let goes_on = (1.0 - (count - 1.0) / (others + 4.0)).max(others / (known.len() - run.len()) as f64);
        // Idle spells may also be of very unlike lengths, whose logarithms are then about normal.
        let (own, others) = ((run.len() as f64).ln(), count - 1.0);
        let mean = (logs[0] - own) / others;
        let variance = (logs[1] - own * own - others * mean * mean).max(0.0) / (others - 1.0) * (1.0 + 1.0 / others);
        let is_like_others = count * two_sided_p((own - mean) / variance.sqrt(), others - 1.0) / 2.0 > alpha
            && others >= ORDINARY_RUNS as f64;
        count * goes_on.powi(run.len() as i32 - 1) < alpha / 20.0 && !is_like_others
    };
    runs().filter(is_improbable).flatten().copied().collect()
}

/// The steps at which a series that is never negative has suddenly lost nearly all of its level, and not yet got it back.
pub(super) fn outages(values: &[f64], season: usize) -> Vec<usize> {
    let period = if season <= values.len() / 3 { season.max(1) } else { 1 };
    let usual = |phase: usize| {
        median(&mut values.iter().skip(phase).step_by(period).copied().filter(|value| *value > 0.0).collect::<Vec<_>>())
    };
    let usual = Vec::from_iter((0..period).map(usual));
    let (mut found, mut level, mut start) = (Vec::new(), f64::NAN, 0);
    for (step, share) in values
        .iter()
        .enumerate()
        .map(|(step, value)| (step, value / usual[step % period]))
        .filter(|(_, share)| share.is_finite())
    {
        if share < level * if found.len() > start { OUTAGE.1 } else { OUTAGE.0 } {
            found.push(step);
            continue;
        }
        // A short dip is left to the model, which must learn from it how far the noise goes.
        found.truncate(if found.len() < start + 3 { start } else { found.len() });
        start = found.len();
        level = if level.is_nan() { share.min(1.0) } else { 0.8 * level + 0.2 * share.min(2.0 * level.max(0.5)) };
    }
    found
}
