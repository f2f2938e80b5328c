//! How the size of the noise differs from point to point: with a count's mean, a ratio's denominator and the season's phase.

use super::fit::Prediction;
use crate::known::{Known, median};
use crate::monitor::Scale;

/// Phases get spreads of their own once Bartlett's statistic is this many standard deviations above its mean.
const PHASE_EVIDENCE: f64 = 3.5;
/// The phases of a long season are grouped to have about this many points.
const GROUP_POINTS: usize = 200;
/// What a power of the denominator must add to twice the log-likelihood to be preferred to a higher one.
const WEIGHT_EVIDENCE: f64 = 4.0;

/// What is known of a series' noise before it is fitted.
#[derive(Clone, Copy, Default)]
pub(crate) struct Noise<'a> {
    /// Each step's denominator. Empty if the values are no ratios.
    pub weights: &'a [f64],
    /// Whether the values, times their denominators, are counts, whose variance grows with their mean.
    pub are_counts: bool,
    /// Whether those counts are at most their denominators.
    pub is_rate: bool,
    /// What the values are on. The lower tail of logarithms and roots can be long by nature.
    pub scale: Scale,
    /// Whether they are amounts above 0, whose skew a power can take out.
    pub are_amounts: bool,
    /// Whether a step is a day. Its outliers are then holidays and storms, each worth a flag, and not the bursts of a busy machine.
    pub is_daily: bool,
}

/// A prediction, with the noise at its step.
pub(super) struct Point {
    pub value: f64,
    pub deviation: f64,
    /// The degrees of freedom of `deviation`, if they are fewer than the fit's.
    pub freedom: Option<f64>,
    /// For a count: what one event adds, and the third cumulant over the second.
    pub count: Option<(f64, f64)>,
}

pub(super) struct Spread<'a> {
    known: &'a Known,
    noise: Noise<'a>,
    /// The variance falls with the denominator to this power.
    power: f64,
    /// A count's mean is never taken to be less than this, in the series' units.
    least_mean: f64,
    /// Brings the relative variances to the size of the fit's.
    factor: f64,
    season: usize,
    /// For each group of phases, the sum of its squared scores and their number. Empty unless the phases differ.
    phases: Vec<(f64, f64)>,
    /// How many points' worth of the common spread each phase's is shrunk with.
    prior: f64,
    /// The squared score of each trusted step, which is left out of its own phase's.
    squares: Vec<f64>,
}

impl<'a> Spread<'a> {
    pub fn new(
        known: &'a Known,
        predictions: &[Prediction],
        trusted: &[bool],
        season: usize,
        noise: Noise<'a>,
    ) -> Self {
        let points = Vec::from_iter((0..trusted.len()).filter(|&at| trusted[at]).map(|at| {
            let Prediction { value, deviation } = predictions[at];
            (known.steps[at], value, ((known.values[at] - value) / deviation).powi(2))
        }));
        let count = points.len() as f64;
        let mean = points.iter().map(|&(_, value, _)| known.level(value)).sum::<f64>() / count;
        let mut spread = Self {
            known,
            noise,
            power: 0.0,
            least_mean: 0.3 * mean.max(0.0),
            factor: 1.0,
            season: 1,
            phases: Vec::new(),
            prior: 0.0,
            squares: Vec::new(),
        };
        let total = |spread: &Self| {
            points.iter().map(|&(step, value, square)| square / spread.relative(step, value)).sum::<f64>()
        };
        if !noise.weights.is_empty() {
            let logs: f64 = points.iter().map(|&(step, ..)| spread.weight(step).ln()).sum();
            let mut misfit = |power: f64| {
                spread.power = power;
                count * total(&spread).ln() - power * (logs + WEIGHT_EVIDENCE)
            };
            let fits = [1.0, 0.5, 0.0].map(|power| (power, misfit(power)));
            spread.power = fits.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)).map_or(1.0, |(power, _)| power);
        }
        let plain: f64 = points.iter().map(|(.., square)| square).sum();
        spread.factor = Some(total(&spread) / plain).filter(|factor| factor.is_normal()).unwrap_or(1.0);
        if season > 1 {
            let squares = points.iter().map(|&(step, value, square)| {
                (step, square * count / plain / (spread.factor * spread.relative(step, value)))
            });
            spread.fit_phases(Vec::from_iter(squares), season);
        }
        spread
    }

    /// `squares` has each trusted step's squared score. Their mean is 1.
    fn fit_phases(&mut self, mut squares: Vec<(usize, f64)>, season: usize) {
        // Neighbouring phases of a long season, such as hours, are alike, and each alone has few points.
        let groups = if season < 24 { season } else { (squares.len() / GROUP_POINTS).clamp(6, season) };
        if season >= 24 {
            // An incident lasts for many phases, and must not become their usual spread.
            let mut members = vec![Vec::new(); groups];
            squares.iter().for_each(|&(step, square)| members[step % season * groups / season].push(square));
            let limits = Vec::from_iter(members.iter_mut().map(|squares| 25.0 * median(squares).max(0.1)));
            squares
                .iter_mut()
                .for_each(|(step, square)| *square = square.min(limits[*step % season * groups / season]));
        }
        let mut phases = vec![(0.0, 0.0); groups];
        self.season = season;
        for &(step, square) in &squares {
            let phase = &mut phases[step % season * groups / season];
            *phase = (phase.0 + square, phase.1 + 1.0);
        }
        // Long tails make spreads differ by chance, which Box (1953) allows for.
        let fourth = |&(step, square): &(usize, f64)| {
            Some(phases[step % season * groups / season])
                .map(|(sum, count)| (square * count / sum).powi(2))
                .filter(|fourth| fourth.is_finite())
        };
        let long_tails = ((squares.iter().filter_map(fourth).sum::<f64>() / squares.len() as f64 - 1.0) / 2.0).max(1.0);
        let seen = || phases.iter().filter(|(sum, count)| *count >= 4.0 && *sum > 0.0);
        let (groups, points) = (seen().count() as f64 - 1.0, seen().map(|(_, count)| count).sum::<f64>());
        let mean = seen().map(|(sum, _)| sum).sum::<f64>() / points;
        let bartlett: f64 =
            seen().map(|(sum, count)| (count - 1.0) * (mean * count / sum).ln() + 1.0 - sum / count / mean).sum();
        let bartlett = bartlett / long_tails;
        if groups >= 1.0 && bartlett > 1.1 * groups + PHASE_EVIDENCE * (2.0 * groups).sqrt() {
            // The more the phases differ, the less the others say of each.
            self.prior = (points / (bartlett - groups)).min(points / groups);
            self.squares = vec![f64::NAN; self.known.steps.last().map_or(0, |last| last + 1)];
            squares.into_iter().for_each(|(step, square)| self.squares[step] = square);
            self.phases = phases;
        }
    }

    fn weight(&self, step: usize) -> f64 {
        self.noise.weights.get(step).copied().filter(|weight| *weight > 0.0).unwrap_or(1.0)
    }

    /// A count's mean, and the share of the trials that it leaves.
    fn count_mean(&self, value: f64) -> (f64, f64) {
        let mean = self.known.level(value).max(self.least_mean).max(1e-9);
        (mean, if self.noise.is_rate { (1.0 - mean).max(0.3 * (1.0 - self.least_mean / 0.3)).max(1e-9) } else { 1.0 })
    }

    /// The variance at a step whose prediction is `value`, up to a factor.
    fn relative(&self, step: usize, value: f64) -> f64 {
        let (mean, left) = if self.noise.are_counts { self.count_mean(value) } else { (1.0, 1.0) };
        if self.power == 0.0 { mean * left } else { mean * left / self.weight(step).powf(self.power) }
    }

    pub fn point(&self, step: usize, Prediction { value, deviation }: Prediction) -> Point {
        let phase =
            self.phases.get(step % self.season * self.phases.len() / self.season).map(|&(sum, count)| {
                match self.squares.get(step).filter(|square| !square.is_nan()) {
                    Some(square) => (sum - square + self.prior, count - 1.0 + self.prior),
                    None => (sum + self.prior, count + self.prior),
                }
            });
        let variance = self.factor * self.relative(step, value) * phase.map_or(1.0, |(sum, count)| sum / count);
        let deviation = deviation * variance.sqrt();
        let count = self.noise.are_counts.then(|| {
            let (event, (mean, left)) = (1.0 / self.weight(step), self.count_mean(value));
            // A negative binomial's, or for less spread than a Poisson's, that one's scaled down.
            let dispersion = self.known.distance(deviation).powi(2) / (mean * left * event);
            let skew =
                event * dispersion.max(2.0 * dispersion - 1.0) * if self.noise.is_rate { left - mean } else { 1.0 };
            (event / self.known.distance(1.0), skew / self.known.distance(1.0))
        });
        Point { value, deviation, freedom: phase.map(|(_, count)| count), count }
    }
}
