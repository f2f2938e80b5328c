//! Changes in a series' level or linear trend.
//!
//! Spikes are dropped by a median filter (Hampel 1974). Optimal partitioning (Jackson and others 2005) divides the
//! rest into levels and lines at a ladder of penalties. The division kept is the best by a criterion like Schwarz's
//! (1978) with autoregressive errors, so that a slow wander is not taken for a run of changes. Points are weighted
//! by the noise of their own stretch, and a bend that a smooth curve fits as well is no change.

mod curve;
mod partition;
mod rare;
mod spreads;
#[cfg(test)]
mod tests;

use self::partition::{Penalty, partition};
pub(crate) use self::rare::find_rare;
use crate::known::{Known, median, median_slope, medians_of_five};
use crate::line::Line;

const MIN_POINTS: usize = 8;
/// In standard deviations from the median of five.
const SPIKE_DISTANCE: f64 = 3.5;
/// The median distance between two standard normal values.
const MEDIAN_NORMAL_MOVE: f64 = 0.954;
/// Sums of squares cannot resolve noise below this share of the series' spread.
const LEAST_NOISE: f64 = 1e-5;
/// No stretch counts as having under this share of the usual noise, since a quiet one may be only rounded or filled in.
const QUIETEST: f64 = 0.5;
const LADDER_RATIO: f64 = 2.5;
const MAX_RUNGS: usize = 24;

/// The start of a new level or trend, with the segments on either side. Their means and slopes leave out spikes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ChangePoint {
    /// The first known point of the new level or trend.
    pub index: usize,
    /// The mean of the segment that ends here.
    pub before_mean: f64,
    /// The mean of the segment that starts here.
    pub after_mean: f64,
    /// The least-squares slope, per step, of the segment that ends here.
    pub before_slope: f64,
    /// The least-squares slope, per step, of the segment that starts here.
    pub after_slope: f64,
}

/// The changes, in order. `values` has one element per step, and is not finite at a gap.
///
/// A series with fewer than eight known points has none, and a new level must last for three.
pub fn find(values: &[f64]) -> Vec<ChangePoint> {
    find_on(values, values)
}

/// The changes of `values`, with the means and slopes of `shown`, which is the same series on another scale.
pub(crate) fn find_on(values: &[f64], shown: &[f64]) -> Vec<ChangePoint> {
    let Some(known) = Known::varying(values).filter(|known| known.steps.len() >= MIN_POINTS) else { return Vec::new() };
    let series = Despiked::of(&known);
    if series.steps.len() < 2 {
        return Vec::new();
    }
    let bounds = series.without_bends(&series.best_bounds());
    let Some(known) = (if std::ptr::eq(values, shown) { Some(known) } else { Known::varying(shown) }) else {
        return Vec::new();
    };
    let kept =
        Vec::from_iter(series.steps.iter().map(|step| known.values[known.steps.partition_point(|other| other < step)]));
    let segments: Vec<Line> =
        bounds.windows(2).map(|pair| Line::through(&series.steps[pair[0]..pair[1]], &kept[pair[0]..pair[1]])).collect();
    let change = |(pair, &start): (&[Line], &usize)| ChangePoint {
        index: series.steps[start],
        before_mean: known.level(pair[0].mean()),
        after_mean: known.level(pair[1].mean()),
        before_slope: known.distance(pair[0].slope()),
        after_slope: known.distance(pair[1].slope()),
    };
    segments.windows(2).zip(&bounds[1..]).map(change).collect()
}

/// The price of a change among so many points is set by simulation, so that about one white-noise series in a hundred has one.
fn change_penalty(count: usize) -> f64 {
    1.5 * (count as f64).ln() + 6.0
}

/// The points that are not spikes.
struct Despiked {
    steps: Vec<usize>,
    values: Vec<f64>,
    /// Each point's weight, which is 1 where the noise is largest.
    weights: Vec<f64>,
    /// The standard deviation from one point to the next there, which changes barely affect.
    noise: f64,
    /// No division is credited with leaving less noise than this.
    least_noise: f64,
    /// From 0 for independent noise to 1 for a random walk.
    wander: f64,
}

/// How well a division explains the series.
struct Judgement {
    criterion: f64,
    variance: f64,
    autocorrelation: f64,
}

/// The noise's autocorrelation, from how much further the series moves in two points than in one.
/// Clipping the moves keeps changes of level out of it.
fn wander(values: &[f64], weights: &[f64], noise: f64) -> f64 {
    let mean_square = |lag: usize| {
        let square = |i: usize| {
            ((values[i] - values[i - lag]).abs() * weights[i].min(weights[i - lag]).sqrt())
                .min(SPIKE_DISTANCE * noise)
                .powi(2)
        };
        (lag..values.len()).map(square).sum::<f64>() / values.len().saturating_sub(lag) as f64
    };
    let ratio = mean_square(2) / mean_square(1);
    if ratio > 1.0 { ratio.min(2.0) - 1.0 } else { 0.0 }
}

impl Despiked {
    fn of(known: &Known) -> Self {
        let slope = median_slope(&known.steps, &known.values, 1);
        let level: Vec<f64> = known.steps.iter().zip(&known.values).map(|(&step, y)| y - slope * step as f64).collect();
        let distances: Vec<f64> = level.iter().zip(medians_of_five(&level)).map(|(y, near)| (y - near).abs()).collect();
        let moves: Vec<f64> = level.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();

        let mut least_noise = LEAST_NOISE.max(known.resolution);
        let typical = median(&mut moves.clone()) / MEDIAN_NORMAL_MOVE;
        // On a slope, the median of five is off by up to two moves at a corner or an end.
        let least_move =
            |i: usize| moves[i.saturating_sub(2).min(moves.len() - 4)..][..4].iter().copied().fold(f64::MAX, f64::min);
        let stands_out = |i: usize, limit: f64| distances[i] > limit.max(2.5 * least_move(i));
        if typical <= least_noise {
            // Small counts mostly repeat, and their noise shows only in the departures.
            let departs = |i: &usize| stands_out(*i, least_noise);
            let mut departures: Vec<f64> = (0..level.len()).filter(departs).map(|i| distances[i]).collect();
            if departures.len() > 2.max(level.len() / 50) {
                least_noise = median(&mut departures) / 2.0;
            }
        }
        let mut noises = vec![typical.max(least_noise); level.len()];
        for stretch in spreads::stretches(&moves, least_noise) {
            let own = median(&mut moves[stretch.clone()].to_vec()) / MEDIAN_NORMAL_MOVE;
            noises[stretch.start..].fill(own.max(QUIETEST * typical).max(least_noise));
        }
        // The moves show the noise only if it is nearer to independent than to a random walk, and the values seldom repeat.
        if typical <= least_noise || wander(&level, &Vec::from_iter(noises.iter().map(|own| own.powi(-2))), 1.0) > 0.5 {
            noises.fill(typical.max(least_noise));
        }
        let noise = noises.iter().copied().fold(0.0, f64::max);
        let kept = Vec::from_iter((0..level.len()).filter(|&i| !stands_out(i, SPIKE_DISTANCE * noises[i])));
        let (steps, values): (Vec<usize>, Vec<f64>) = kept.iter().map(|&i| (known.steps[i], known.values[i])).unzip();
        let weights = Vec::from_iter(kept.iter().map(|&i| (noise / noises[i]).powi(2)));
        let wander = wander(&Vec::from_iter(kept.iter().map(|&i| level[i])), &weights, noise);
        Self { steps, values, weights, noise, least_noise, wander }
    }

    /// `bounds` without those between two lines that go the same way, where one smooth curve fits as well.
    fn without_bends(&self, bounds: &[usize]) -> Vec<usize> {
        let is_bend = |at: usize| {
            let (both, [before, after]) =
                (bounds[at - 1]..bounds[at + 1], [at - 1, at].map(|own| self.line(bounds[own], bounds[own + 1])));
            let curve = || {
                curve::squares_about_a_cubic(
                    &self.steps[both.clone()],
                    &self.values[both.clone()],
                    &self.weights[both.clone()],
                )
            };
            before.slope() * after.slope() > 0.0 && curve() < before.squares().1 + after.squares().1
        };
        (0..bounds.len()).filter(|&at| at == 0 || at + 1 == bounds.len() || !is_bend(at)).map(|at| bounds[at]).collect()
    }

    fn line(&self, start: usize, end: usize) -> Line {
        Line::weighted(&self.steps[start..end], &self.values[start..end], &self.weights[start..end])
    }

    fn penalty(&self, variance: f64) -> Penalty {
        let log_count = (self.steps.len() as f64).ln();
        Penalty { change: change_penalty(self.steps.len()) * variance, slope: log_count * variance }
    }

    fn best_bounds(&self) -> Vec<usize> {
        let whole = vec![0, self.steps.len()];
        let undivided = self.judge(&whole, self.penalty(self.noise.powi(2)));
        let (mut best, mut least) = (whole, undivided.criterion);
        // Starting low allows for the error in `noise`.
        let mut variance = 0.6 * self.noise.powi(2);
        for _ in 0..MAX_RUNGS {
            let penalty = self.penalty(variance);
            let bounds = partition(&self.steps, &self.values, &self.weights, penalty);
            let judgement = self.judge(&bounds, penalty);
            let is_undivided = bounds.len() == 2;
            if judgement.criterion < least {
                (best, least) = (bounds, judgement.criterion);
            }
            if is_undivided {
                break;
            }
            variance = (variance * LADDER_RATIO).max(judgement.variance * (1.0 + judgement.autocorrelation));
        }
        best
    }

    fn judge(&self, bounds: &[usize], penalty: Penalty) -> Judgement {
        let (mut squares, mut products, mut slopes) = (0.0, 0.0, 0.0);
        let mut previous = 0.0;
        for pair in bounds.windows(2) {
            let line = self.line(pair[0], pair[1]);
            let is_sloped = penalty.cost(&line).1;
            slopes += f64::from(is_sloped);
            for i in pair[0]..pair[1] {
                let residual = self.values[i] - if is_sloped { line.at(self.steps[i]).0 } else { line.mean() };
                let residual = residual * self.weights[i].sqrt();
                squares += residual * residual;
                products += residual * previous;
                previous = residual;
            }
        }
        let (count, changes) = (self.steps.len() as f64, (bounds.len() - 2) as f64);
        let autocorrelation = (products / squares).max(0.0);
        let variance = squares / count;
        // Changes that a division misses also correlate its residuals, and must not be excused as noise.
        let excused = autocorrelation.min(1.5 * self.wander + 1.0 / count.sqrt());
        let innovation = (variance * (1.0 - excused * (2.0 * autocorrelation - excused))).max(self.least_noise.powi(2));
        // Lines fit pieces of a random walk far better than they fit independent noise.
        let price = self.penalty(1.0 + self.wander.powi(2));
        let criterion = (count - 2.0) * innovation.ln() + changes * price.change + slopes * price.slope;
        Judgement { criterion, variance, autocorrelation }
    }
}
