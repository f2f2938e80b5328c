//! Spikes and dips in a series with a trend and a season.
//!
//! Running medians (Tukey 1977) set suspects aside. Local lines (Cleveland 1979) and a mean per phase are backfitted
//! (Buja, Hastie and Tibshirani 1989) to the rest, and every point is held against its prediction from the others,
//! by Student's t at Šidák's (1967) level. Suspects that pass rejoin the fit, as in Hadi and Simonoff (1993).

mod band;
mod fit;
mod start;
#[cfg(test)]
mod tests;

use self::band::Band;
use self::fit::Fit;
use self::start::Start;
use crate::Skip;
use crate::known::Known;

const MIN_POINTS: usize = 8;
const MIN_CYCLES: usize = 3;
const MAX_REFITS: usize = 8;
/// How fast the test tightens as a short series loses points. Set by simulating clean Gaussian series.
const TRIMMING_CAUTION: f64 = 10.0;
/// Allows for the window's being chosen on the points that it then judges. Set in the same way.
const SELECTION_CAUTION: f64 = 2.0;

/// A verdict on each step of a series.
#[derive(Clone, Debug, PartialEq)]
pub struct Anomalies {
    /// What the other points predict. NaN only in a phase of the season that has no known point.
    pub expected: Vec<f64>,
    /// The least value that is not an anomaly.
    pub lower: Vec<f64>,
    /// The greatest value that is not an anomaly.
    pub upper: Vec<f64>,
    /// The value less `expected`, in robust standard deviations of that difference. NaN at a gap.
    pub score: Vec<f64>,
    /// Whether the value is outside `lower..=upper`. False at a gap.
    pub is_anomaly: Vec<bool>,
}

/// Finds the spikes and dips, such that a clean series gets any flag with a chance of about `alpha`.
///
/// `values` has one element per step, and is not finite at a gap. `season` is in steps, and is ignored unless the
/// series covers three cycles. Needs eight known points that are not all equal.
pub fn detect(values: &[f64], season: usize, alpha: f64) -> Result<Anomalies, Skip> {
    if values.iter().filter(|value| value.is_finite()).count() < MIN_POINTS {
        return Err(Skip::TooFewPoints);
    }
    if alpha.is_nan() {
        return Err(Skip::NotFinite);
    }
    let known = Known::varying(values).ok_or(Skip::Flat)?;
    let seen_phases = seen_phases(&known.steps, season).unwrap_or(vec![true]);
    let Start { distances, mut trusted, effects, jumps } = Start::of(&known, seen_phases.len());
    let grain = band::grain(values, &known, &distances);
    // Values on a grid carry at least the error of being rounded to it.
    let least_noise = grain / 12_f64.sqrt();
    let count = known.steps.len();
    let chance_per_point = -((-alpha.clamp(1e-100, 0.999)).ln_1p() / count as f64).exp_m1();
    let band_of = |fit: &Fit, trusted: &[bool]| {
        // In a short series, a few points can look extreme together only because the rest happen to be close.
        let others_aside = trusted.iter().filter(|&&trusted| !trusted).count().saturating_sub(1);
        let trimming = (TRIMMING_CAUTION * others_aside as f64 / fit.freedom.max(1.0)).exp().min(30.0);
        let caution = trimming * (1.0 + SELECTION_CAUTION / fit.freedom.max(1.0).sqrt()).min(1.4);
        Band::new(&known, chance_per_point / caution, fit.freedom - f64::from(!trusted.contains(&false)), grain)
    };

    let mut fit = Fit::of(&known, &trusted, effects, &jumps);
    for _ in 0..MAX_REFITS {
        let band = band_of(&fit, &trusted);
        let bounds = fit.predict(&known.steps, least_noise).into_iter().map(|prediction| band.around(&prediction));
        let passing: Vec<bool> = bounds.zip(&known.values).map(|((low, high), y)| (low..=high).contains(y)).collect();
        if passing == trusted || passing.iter().filter(|&&passes| passes).count() <= count / 2 {
            break;
        }
        trusted = passing;
        fit = Fit::of(&known, &trusted, fit.effects, &jumps);
    }

    let band = band_of(&fit, &trusted);
    let unknown = || vec![f64::NAN; values.len()];
    let (mut expected, mut lower, mut upper, mut score) = (unknown(), unknown(), unknown(), unknown());
    let predictions = fit.predict(&(0..values.len()).collect::<Vec<_>>(), least_noise);
    for (step, prediction) in predictions.iter().enumerate().filter(|(step, _)| seen_phases[step % seen_phases.len()]) {
        let (low, high) = band.around(prediction);
        [expected[step], lower[step], upper[step]] = [prediction.value, low, high].map(|value| known.level(value));
    }
    let mut is_anomaly = vec![false; values.len()];
    for (&step, value) in known.steps.iter().zip(&known.values) {
        score[step] = (value - predictions[step].value) / predictions[step].deviation;
        is_anomaly[step] = values[step] < lower[step] || values[step] > upper[step];
    }
    Ok(Anomalies { expected, lower, upper, score, is_anomaly })
}

/// Which phases have a known point, or `None` when there are too few to estimate the season.
fn seen_phases(steps: &[usize], season: usize) -> Option<Vec<bool>> {
    let span = steps.last()? - steps.first()? + 1;
    if !(2..=span / MIN_CYCLES).contains(&season) {
        return None;
    }
    let mut seen = vec![false; season];
    steps.iter().for_each(|step| seen[step % season] = true);
    (steps.len() >= 2 * seen.iter().filter(|&&seen| seen).count()).then_some(seen)
}
