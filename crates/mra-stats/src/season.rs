//! The length of a series' season.
//!
//! Exponential smoothing (Muth 1960) turns a drifting level plus noise into nearly independent errors. A period is a
//! season when the mean error differs between its phases, by an F test. Periods compete on a penalised likelihood,
//! and one gives way to a divisor that explains as much.

use statrs::function::beta::checked_beta_reg;

use crate::known::{Known, median_slope, medians_of_five, quantile};

/// The smoothing gains tried, from a fixed level to a random walk. Each model is judged at its best gain.
const GAINS: [f64; 6] = [0.0, 0.05, 0.15, 0.35, 0.65, 1.0];
const MIN_POINTS: usize = 8;
const MIN_CYCLES: usize = 3;
/// The longest period tried without hints, which covers a year of days.
const LONGEST_SEARCHED: usize = 400;
/// Without hints only this many of the latest points are read, to bound the cost of the search.
const POINTS_SEARCHED: usize = 4000;
/// The chance of finding a season in noise, shared between the periods tried.
const FALSE_SEASON_RATE: f64 = 0.005;
/// What a phase must add to twice the log-likelihood. A little stricter than Akaike's 2.
const PHASE_PENALTY: f64 = 3.0;

type PerGain = [f64; GAINS.len()];

/// The season in steps, or 1 for none.
///
/// `values` has one element per step, and is not finite at a gap. `candidates` are the periods that the calendar
/// suggests; with none, every period up to 400 is tried. A season needs three whole cycles, or two if the calendar
/// suggests it and it is long.
pub fn infer(values: &[f64], candidates: &[usize]) -> usize {
    let Some(known) = Known::varying(values) else { return 1 };
    let first = if candidates.is_empty() { known.steps.len().saturating_sub(POINTS_SEARCHED) } else { 0 };
    let steps = &known.steps[first..];
    let span = steps[steps.len() - 1] - steps[0] + 1;
    let mut periods = if candidates.is_empty() { (2..=LONGEST_SEARCHED).collect() } else { candidates.to_vec() };
    periods.retain(|&period| {
        period >= 2 && span / period >= if candidates.is_empty() { MIN_CYCLES } else { fewest_cycles(period) }
    });
    if periods.is_empty() || steps.len() < MIN_POINTS {
        return 1;
    }
    let Some(errors) = Errors::of(steps, &known.values[first..], known.resolution) else { return 1 };

    let level = FALSE_SEASON_RATE / periods.len() as f64;
    let plain = errors.fit(1);
    let mut fits: Vec<Fit> = periods.into_iter().map(|period| errors.fit(period)).collect();
    fits.retain(|fit| fit.improves_on(&plain, level));
    let Some(best) = fits.iter().min_by(|a, b| a.cost().total_cmp(&b.cost())) else { return 1 };
    // A job that runs once a day adds one phase of many, which is significant though it does not pay for them all.
    let is_richer =
        |fit: &&Fit| !candidates.is_empty() && fit.period.is_multiple_of(best.period) && fit.improves_on(best, level);
    let best = fits.iter().find(is_richer).unwrap_or(best);
    let divisors = fits.iter().filter(|fit| best.period.is_multiple_of(fit.period) && !best.improves_on(fit, level));
    divisors.map(|fit| fit.period).min().unwrap_or(best.period)
}

/// How many cycles show a season of this period. A long one has enough phases to be seen in two.
pub(crate) fn fewest_cycles(period: usize) -> usize {
    if period >= 12 { 2 } else { MIN_CYCLES }
}

/// The one-step errors of exponential smoothing, at every gain.
struct Errors<'a> {
    steps: &'a [usize],
    errors: Vec<PerGain>,
    squares: PerGain,
}

impl<'a> Errors<'a> {
    /// `None` when the series is a line, apart from a few points.
    fn of(steps: &'a [usize], values: &[f64], resolution: f64) -> Option<Self> {
        let slope = median_slope(steps, values, values.len() / 2);
        let values: Vec<f64> = steps.iter().zip(values).map(|(&step, value)| value - slope * step as f64).collect();
        let mut moves: Vec<f64> = values.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
        moves.retain(|&size| size > 8.0 * resolution);
        if moves.len() < MIN_CYCLES {
            return None;
        }
        let limit = 3.0 * quantile(&mut moves, 0.75);
        // Spikes are clipped and not dropped, because a season can consist of them.
        let clipped = |(value, near): (&f64, f64)| near + (value - near).clamp(-limit, limit);
        let values: Vec<f64> = values.iter().zip(medians_of_five(&values)).map(clipped).collect();

        let start = |gain: f64| {
            let memory = ((1.0 / gain) as usize).min(values.len());
            values[..memory].iter().sum::<f64>() / memory as f64
        };
        let (mut levels, mut squares) = (GAINS.map(start), PerGain::default());
        let mut errors = vec![PerGain::default(); values.len() - 1];
        for (value, row) in values[1..].iter().zip(&mut errors) {
            for (g, gain) in GAINS.iter().enumerate() {
                let error = value - levels[g];
                levels[g] += gain * error;
                // Only the gain of 1 recovers at once from a shift of level, so only it can shrug one off.
                row[g] = if *gain == 1.0 { error.clamp(-limit, limit) } else { error };
                squares[g] += row[g] * row[g];
            }
        }
        Some(Self { steps: &steps[1..], errors, squares })
    }

    fn fit(&self, period: usize) -> Fit {
        crate::interrupt::checkpoint();
        let mut phases = vec![(0.0, PerGain::default()); period];
        for (step, row) in self.steps.iter().zip(&self.errors) {
            let (count, sums) = &mut phases[step % period];
            *count += 1.0;
            sums.iter_mut().zip(row).for_each(|(sum, error)| *sum += error);
        }
        phases.retain(|(count, _)| *count > 0.0);
        let unexplained = |g: usize| {
            let explained: f64 = phases.iter().map(|(count, sums)| sums[g] * sums[g] / count).sum();
            (self.squares[g] - explained).max(self.squares[g] * 1e-10)
        };
        let squares = (0..GAINS.len()).map(unexplained).fold(f64::INFINITY, f64::min);
        Fit { period, points: self.errors.len() as f64, phases: phases.len() as f64, squares }
    }
}

/// What is left of the errors once each phase has its own mean.
struct Fit {
    period: usize,
    points: f64,
    phases: f64,
    squares: f64,
}

impl Fit {
    fn improves_on(&self, simpler: &Fit, level: f64) -> bool {
        let (added, left) = (self.phases - simpler.phases, self.points - self.phases);
        let ratio = self.squares / simpler.squares;
        // An F below 1 is never significant, and most are, so they skip the costly tail.
        (1.0 - ratio) * left > ratio * added
            && left + 1.0 >= self.phases
            && checked_beta_reg(left / 2.0, added / 2.0, ratio).is_ok_and(|p_value| p_value < level)
    }

    fn cost(&self) -> f64 {
        self.points * self.squares.ln() + PHASE_PENALTY * self.phases
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::known::samples::{extremes, noise, plus, walk, with_gaps};

    const WEEK: [f64; 7] = [1.0, 2.0, 2.0, 1.5, 3.0, -4.0, -5.0];

    fn wave(step: usize, period: usize) -> f64 {
        (std::f64::consts::TAU * step as f64 / period as f64).sin()
    }

    #[test]
    fn noise_and_walks_rarely_have_a_season() {
        for (length, hints) in [(30, &[7][..]), (180, &[7, 365]), (600, &[24, 168]), (100, &[])] {
            for series in [noise, walk] {
                let found = (0..300).filter(|&seed| infer(&series(seed, length), hints) != 1).count();
                assert!(found <= 6, "{found} at length {length}");
            }
        }
    }

    #[test]
    fn a_season_shows_through_trend_walk_spikes_shifts_and_gaps() {
        for seed in 0..30 {
            let spike = |t: usize| if t % 61 == 17 { 1e4 } else { 0.0 };
            let trending = plus(noise(seed, 140), |t| 1e12 + WEEK[t % 7] + 3.0 * t as f64 + spike(t));
            let shifting = plus(noise(seed, 140), |t| WEEK[t % 7] + if t > 50 { 500.0 } else { 0.0 });
            for series in [trending, shifting, plus(walk(seed, 140), |t| WEEK[t % 7])] {
                assert_eq!(infer(&series, &[]), 7);
                assert_eq!(infer(&with_gaps(seed, series, 0.2), &[7, 365]), 7);
            }
        }
    }

    #[test]
    fn a_multiple_wins_only_when_it_adds_something() {
        let daily = plus(noise(1, 1000), |t| 3.0 * wave(t, 24));
        assert_eq!((infer(&daily, &[24, 168]), infer(&daily, &[])), (24, 24));
        assert_eq!(infer(&plus(daily, |t| if t % 168 >= 120 { -4.0 * wave(t, 24) } else { 0.0 }), &[24, 168]), 168);
    }

    #[test]
    fn noise_free_series() {
        let series = |value: fn(usize) -> f64| (0..60).map(value).collect::<Vec<_>>();
        assert_eq!(infer(&series(|t| (t * 7 % 5) as f64), &[]), 5);
        assert_eq!(infer(&series(|t| if t == 59 { 0.0 } else { 100.0 + (t * 7 % 5) as f64 }), &[]), 5);
        assert_eq!(infer(&series(|t| f64::from(t % 12 == 3)), &[]), 12);
        assert_eq!(infer(&series(|t| 0.1 * t as f64), &[]), 1);
        assert_eq!(infer(&series(|t| (t * t) as f64), &[]), 1);
        assert_eq!(infer(&series(|t| f64::from(t == 9)), &[]), 1);
    }

    #[test]
    fn extreme_input_is_survived() {
        for seed in 0..1000 {
            assert!(infer(&extremes(seed), &[]) >= 1 && infer(&extremes(seed), &[0, 1, 2, usize::MAX]) <= 2);
        }
    }
}
