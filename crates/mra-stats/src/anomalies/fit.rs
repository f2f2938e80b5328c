//! A least-squares trend and season through the trusted points.

use crate::known::Known;
use crate::line::Line;

const NARROWEST_WINDOW: usize = 15;
/// What a degree of freedom must add to twice the log-likelihood. At Akaike's 2, noise often passes for a curve.
const FLEXIBILITY_PENALTY: f64 = 3.0;
const MAX_BACKFITS: usize = 30;

/// What a fit says of one step, from the trusted points other than the one at that step.
#[derive(Clone, Copy)]
pub(super) struct Prediction {
    pub value: f64,
    /// The standard deviation of a clean value about `value`.
    pub deviation: f64,
}

/// Local lines plus an effect for each phase.
pub(super) struct Fit<'a> {
    steps: Vec<usize>,
    /// The values less their phases' effects.
    adjusted: Vec<f64>,
    jumps: &'a [usize],
    width: usize,
    pub effects: Vec<f64>,
    phase_counts: Vec<f64>,
    squares: f64,
    /// The residuals' degrees of freedom.
    pub freedom: f64,
    /// The error left by rounding and by stopping the backfitting.
    precision: f64,
}

impl<'a> Fit<'a> {
    /// Fits the trusted points, starting from a guess at the `effects`.
    pub fn of(known: &Known, trusted: &[bool], effects: Vec<f64>, jumps: &'a [usize]) -> Self {
        let season = effects.len();
        let points = known.steps.iter().zip(&known.values).zip(trusted).filter(|(_, trusted)| **trusted);
        let (steps, adjusted): (Vec<usize>, Vec<f64>) =
            points.map(|((&step, value), _)| (step, value - effects[step % season])).unzip();
        let mut phase_counts = vec![0.0; season];
        steps.iter().for_each(|step| phase_counts[step % season] += 1.0);
        let (width, precision) = (steps.len(), known.resolution);
        let mut fit =
            Self { steps, adjusted, jumps, width, effects, phase_counts, squares: 0.0, freedom: 0.0, precision };
        fit.width = fit.best_width();
        fit.backfit();
        fit
    }

    fn best_width(&self) -> usize {
        let phases = self.phase_counts.iter().filter(|&&count| count > 0.0).count();
        let narrowest = NARROWEST_WINDOW.max(phases * 3 / 2);
        let narrower = |&width: &usize| (width > narrowest).then(|| (width / 2).max(narrowest));
        let cost = |width: usize| {
            let (mut squares, mut freedom) = (self.steps.len() as f64 * self.precision.powi(2), 0.0);
            for ((trend, leverage), value) in self.trend(width, &self.steps).iter().zip(&self.adjusted) {
                squares += (value - trend).powi(2);
                freedom += leverage;
            }
            self.steps.len() as f64 * squares.ln() + FLEXIBILITY_PENALTY * freedom
        };
        let costs = std::iter::successors(Some(self.steps.len()), narrower).map(|width| (cost(width), width));
        costs.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(self.width, |(_, width)| width)
    }

    /// Fits the trend and the season in turn, each to what the other leaves, until they settle.
    fn backfit(&mut self) {
        let season = self.effects.len();
        for round in 1..=MAX_BACKFITS {
            let mut shifts = vec![0.0; season];
            (self.squares, self.freedom) = (0.0, 0.0);
            for (i, (trend, leverage)) in self.trend(self.width, &self.steps).into_iter().enumerate() {
                let (residual, phase) = (self.adjusted[i] - trend, self.steps[i] % season);
                shifts[phase] += residual / self.phase_counts[phase];
                self.squares += residual * residual;
                self.freedom += self.residual_share(phase, leverage);
            }
            // What all the phases share belongs to the trend.
            let count = self.steps.len() as f64;
            let shared = shifts.iter().zip(&self.phase_counts).map(|(shift, n)| shift * n).sum::<f64>() / count;
            shifts
                .iter_mut()
                .zip(&self.phase_counts)
                .filter(|(_, n)| **n > 0.0)
                .for_each(|(shift, _)| *shift -= shared);
            let largest = shifts.iter().fold(0.0, |largest, shift| shift.abs().max(largest));
            if largest <= self.precision.max(0.02 * (self.squares / count).sqrt()) || round == MAX_BACKFITS {
                self.precision = self.precision.max(2.0 * largest);
                return;
            }
            self.effects.iter_mut().zip(&shifts).for_each(|(effect, shift)| *effect += shift);
            self.adjusted.iter_mut().zip(&self.steps).for_each(|(value, step)| *value -= shifts[step % season]);
        }
    }

    /// One less the leverage of trend and season together, taking the two as orthogonal apart from the mean.
    fn residual_share(&self, phase: usize, trend_leverage: f64) -> f64 {
        (1.0 - 1.0 / self.phase_counts[phase]) * (1.0 - trend_leverage + 1.0 / self.steps.len() as f64)
            - if self.effects.len() > 1 { 0.0 } else { trend_leverage / self.steps.len() as f64 }
    }

    /// At each of the ascending `targets`, the height and leverage of the line through the `width` points around it.
    /// No line crosses a jump.
    fn trend(&self, width: usize, targets: &[usize]) -> Vec<(f64, f64)> {
        crate::interrupt::checkpoint();
        let mut trend = Vec::with_capacity(targets.len());
        let mut first = 0;
        for &jump in self.jumps.iter().chain(&[usize::MAX]) {
            let end = self.steps.partition_point(|&step| step < jump);
            // A stretch too short for a line joins the next one.
            if jump == usize::MAX || (end >= first + 3 && end + 3 <= self.steps.len()) {
                let targets = &targets[trend.len()..targets.partition_point(|&step| step < jump)];
                local_lines(&self.steps[first..end], &self.adjusted[first..end], width, targets, &mut trend);
                first = end;
            }
        }
        trend
    }

    /// Predicts the ascending `targets`, with noise of at least `least_noise`.
    pub fn predict(&self, targets: &[usize], least_noise: f64) -> Vec<Prediction> {
        let mut fitted = self.steps.iter().zip(&self.adjusted).peekable();
        let noise =
            |squares: f64, freedom: f64| (squares / freedom.max(1.0)).sqrt().max(self.precision.max(least_noise));
        let predict = |(&step, (trend, leverage)): (&usize, (f64, f64))| {
            let phase = step % self.effects.len();
            let value = trend + self.effects[phase];
            let Some((_, adjusted)) = fitted.next_if(|(fitted, _)| **fitted == step) else {
                let of_season = 1.0 + 1.0 / self.phase_counts[phase].max(1.0);
                let variance = of_season * (1.0 + leverage - 1.0 / self.steps.len() as f64);
                return Prediction { value, deviation: noise(self.squares, self.freedom) * variance.sqrt() };
            };
            let (residual, share) = (adjusted - trend, self.residual_share(phase, leverage));
            if share < 1e-6 {
                // Nothing else speaks for this point, as when it is alone in its phase.
                return Prediction { value: value + residual, deviation: noise(self.squares, self.freedom) };
            }
            let noise = noise(self.squares - residual * residual / share, self.freedom - 1.0);
            Prediction { value: value + residual - residual / share, deviation: noise / share.sqrt() }
        };
        targets.iter().zip(self.trend(self.width, targets)).map(predict).collect()
    }
}

fn local_lines(steps: &[usize], values: &[f64], width: usize, targets: &[usize], trend: &mut Vec<(f64, f64)>) {
    let width = width.min(steps.len());
    let (mut first, mut line) = (0, Line::through(&steps[..width], &values[..width]));
    for &target in targets {
        while first + width < steps.len() && steps[first] + steps[first + width] < 2 * target {
            line.remove(steps[first], values[first]);
            line.add(steps[first + width], values[first + width]);
            first += 1;
            // Starting afresh once per window keeps rounding errors from building up.
            if first % width == 0 {
                line = Line::through(&steps[first..][..width], &values[first..][..width]);
            }
        }
        trend.push(line.at(target));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::known::samples::walk;

    #[test]
    fn sliding_lines_agree_with_lines_through_the_nearest_points() {
        let (steps, values): (Vec<usize>, _) = ((0..200).map(|i| i * 3 + i * i / 50).collect(), walk(1, 200));
        let mut found = Vec::new();
        local_lines(&steps, &values, 15, &steps, &mut found);
        for (&target, found) in steps.iter().zip(found) {
            let mut nearest: Vec<usize> = (0..200).collect();
            nearest.sort_by_key(|&i| steps[i].abs_diff(target));
            let (steps, values): (Vec<_>, Vec<_>) = nearest[..15].iter().map(|&i| (steps[i], values[i])).unzip();
            let (height, leverage) = Line::through(&steps, &values).at(target);
            assert!((found.0 - height).abs() < 1e-9 && (found.1 - leverage).abs() < 1e-9);
        }
    }
}
