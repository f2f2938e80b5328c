//! Weighs the candidates by how well they would have forecast the recent past.

use super::smoother::{CANDIDATES, Point, Smoother};

const MAX_ORIGINS: usize = 100;
/// The longest lead tried, unless two seasons are longer.
const USUAL_REACH: usize = 16;
/// The origins go back this many times the longest lead.
const WINDOW: usize = 20;
/// A weight is the inverse of the mean absolute error to this power.
const SHARPNESS: i32 = 6;

/// A forecast of one point from an earlier one; both are indices of points.
pub(super) struct Trial {
    pub origin: usize,
    pub target: usize,
}

pub(super) struct Backtest<'a> {
    pub points: &'a [Point],
    /// The leads tried, ascending. They count points, not steps, so that gaps leave none of them untried.
    pub leads: Vec<usize>,
    /// The trial forecasts, in order of origin.
    pub trials: Vec<Trial>,
}

pub(super) struct Combination {
    /// The weights of each smoother's candidates. Together they sum to one.
    pub weights: Vec<[f64; CANDIDATES]>,
    /// The combined forecast's error in each trial.
    pub errors: Vec<f64>,
}

impl<'a> Backtest<'a> {
    /// There must be three points after the first cycle of each of the `seasons`.
    pub fn new(points: &'a [Point], seasons: &[usize]) -> Self {
        let (last, longest) = (points.len() - 1, seasons[seasons.len() - 1]);
        let season = seasons.get(1).copied().unwrap_or(1);
        // Forecasts from the first cycles are much worse than the final one, so they are used only if need be.
        let earliest = points.partition_point(|point| point.step < points[0].step + longest).max(last / 3);
        let reach = USUAL_REACH.max(2 * season).min((last - earliest) / 2).max(1);
        let first = earliest.max(last.saturating_sub(WINDOW * reach));
        let mut leads: Vec<usize> = (0..=8).map(|i| (reach * i).div_ceil(8).max(1)).chain([reach.min(2)]).collect();
        leads.sort_unstable();
        leads.dedup();
        // The origins must visit every phase of the season.
        let stride = ((last - first).div_ceil(MAX_ORIGINS)..).find(|&stride| coprime(stride, season)).unwrap_or(1);
        let trials = (first + (last - 1 - first) % stride..last)
            .step_by(stride)
            .flat_map(|origin| leads.iter().map(move |lead| Trial { origin, target: origin + lead }))
            .filter(|trial| trial.target <= last)
            .collect();
        Self { points, leads, trials }
    }

    /// Runs the smoothers to the end of the series, and weighs those of their candidates that are `tried`.
    pub fn combine(&self, smoothers: &mut [Smoother], tried: impl Fn(usize) -> bool) -> Combination {
        let errors: Vec<_> = smoothers.iter_mut().map(|smoother| self.errors(smoother)).collect();
        let of_tried =
            |sums: [f64; CANDIDATES]| std::array::from_fn(|at| if tried(at) { sums[at] } else { f64::INFINITY });
        let losses: Vec<[f64; CANDIDATES]> = errors.iter().map(|errors| of_tried(absolute_sums(errors))).collect();
        let best = losses.as_flattened().iter().copied().fold(f64::INFINITY, f64::min);
        // A candidate with twice the error of the best is left out.
        let weight = |loss: f64| if loss < 2.0 * best { (best / loss).powi(SHARPNESS) } else { 0.0 };
        let mut weights: Vec<_> = losses.iter().map(|losses| losses.map(weight)).collect();
        let total: f64 = weights.as_flattened().iter().sum();
        weights.as_flattened_mut().iter_mut().for_each(|weight| *weight /= total);

        let mut combined = vec![0.0; self.trials.len()];
        for (errors, weights) in errors.iter().zip(&weights) {
            for (sum, errors) in combined.iter_mut().zip(errors) {
                *sum += errors.iter().zip(weights).map(|(error, weight)| error * weight).sum::<f64>();
            }
        }
        Combination { weights, errors: combined }
    }

    fn errors(&self, smoother: &mut Smoother) -> Vec<[f64; CANDIDATES]> {
        let (mut errors, mut seen) = (Vec::with_capacity(self.trials.len()), 0);
        for trial in &self.trials {
            self.points[seen..=trial.origin].iter().for_each(|&point| smoother.observe(point));
            seen = trial.origin + 1;
            let target = self.points[trial.target];
            errors.push(smoother.forecasts(target.step).map(|forecast| target.value - forecast));
        }
        self.points[seen..].iter().for_each(|&point| smoother.observe(point));
        errors
    }
}

/// Never zero, so that perfect candidates share the weight.
fn absolute_sums(errors: &[[f64; CANDIDATES]]) -> [f64; CANDIDATES] {
    let mut sums = [1e-12; CANDIDATES];
    for errors in errors {
        sums.iter_mut().zip(errors).for_each(|(sum, error)| *sum += error.abs());
    }
    sums
}

fn coprime(a: usize, b: usize) -> bool {
    if b == 0 { a == 1 } else { coprime(b, a % b) }
}
