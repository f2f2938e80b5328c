//! Spikes and dips in a series with a trend and a season.
//!
//! Running medians (Tukey 1977) set suspects aside. Local lines (Cleveland 1979) and a mean per phase are backfitted
//! (Buja, Hastie and Tibshirani 1989) to the rest, and every point is held against its prediction from the others,
//! by Student's t at Šidák's (1967) level. Suspects that pass rejoin the fit, as in Hadi and Simonoff (1993).

mod band;
mod fit;
mod levels;
mod spread;
mod start;
#[cfg(test)]
mod tests;

use self::band::Band;
use self::fit::{Fit, Prediction};
pub(crate) use self::spread::Noise;
use self::spread::Spread;
pub(crate) use self::start::Start;
use self::start::seen_phases;
use crate::Skip;
use crate::known::Known;
use crate::monitor::Scale;

const MIN_POINTS: usize = 8;

/// A series of this many points has seen enough of a long tail to tell it from incidents.
const LONG_SERIES: usize = 1000;
const MAX_REFITS: usize = 8;
/// How fast the test tightens as a short series loses points. Set by simulating clean Gaussian series.
const TRIMMING_CAUTION: f64 = 10.0;
/// Allows for the window's being chosen on the points that it then judges. Set in the same way.
const SELECTION_CAUTION: f64 = 2.0;

/// A verdict on each step of a series.
#[derive(Clone, Debug, Default, PartialEq)]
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
    /// The standard deviation that `score` is in.
    pub(crate) deviation: Vec<f64>,
    /// The steps at which a new level starts beyond doubt, whether or not they leave the band.
    pub(crate) new_levels: Vec<usize>,
    /// The season that was fitted, or 1.
    pub(crate) season: usize,
}

impl Anomalies {
    /// The band of a series that has just one value.
    pub(crate) fn constant(value: f64, steps: usize) -> Self {
        let (at, rounding) = (|offset: f64| vec![value + offset; steps], 1e-12 * value.abs().max(1.0));
        Self {
            expected: at(0.0),
            lower: at(-rounding),
            upper: at(rounding),
            deviation: vec![rounding; steps],
            season: 1,
            ..Self::default()
        }
    }
}

/// Finds the spikes and dips, such that a clean series gets any flag with a chance of about `alpha`.
///
/// `values` has one element per step, and is not finite at a gap. `season` is in steps, and is ignored unless the
/// series covers three cycles, or two of a long one. Needs eight known points that are not all equal.
pub fn detect(values: &[f64], season: usize, alpha: f64) -> Result<Anomalies, Skip> {
    detect_with(values, season, alpha, Noise::default(), None)
}

/// [`detect`] under some model of the noise. `start` is the first fit of these values, if that has been made.
pub(crate) fn detect_with(
    values: &[f64],
    season: usize,
    alpha: f64,
    noise: Noise,
    start: Option<Start>,
) -> Result<Anomalies, Skip> {
    if values.iter().filter(|value| value.is_finite()).count() < MIN_POINTS {
        return Err(Skip::TooFewPoints);
    }
    if alpha.is_nan() {
        return Err(Skip::NotFinite);
    }
    let known = Known::varying(values).ok_or(Skip::Flat)?;
    let seen_phases = seen_phases(&known.steps, season).unwrap_or(vec![true]);
    let start = start.unwrap_or_else(|| Start::of(&known, season));
    let mut new_levels = levels::new_levels(&known, &start, alpha.clamp(1e-100, 0.999));
    let Start { residuals, mut trusted, effects, mut jumps } = start;
    jumps.retain(|jump| !new_levels.iter().any(|level| level.abs_diff(*jump) <= 3));
    jumps.extend(&new_levels);
    jumps.sort_unstable();
    let grain = if noise.weights.is_empty() { band::grain(values, &known, &residuals) } else { 0.0 };
    // Values on a grid carry at least the error of being rounded to it.
    let least_noise = grain / 12_f64.sqrt();
    let count = known.steps.len();
    let chance_per_point = -((-alpha.clamp(1e-100, 0.999)).ln_1p() / count as f64).exp_m1();
    let band_of = |fit: &Fit, trusted: &[bool]| {
        // In a short series, a few points can look extreme together only because the rest happen to be close.
        let others_aside = trusted.iter().filter(|&&trusted| !trusted).count().saturating_sub(1);
        let trimming = (TRIMMING_CAUTION * others_aside as f64 / fit.freedom.max(1.0)).exp().min(30.0);
        let caution = trimming * (1.0 + SELECTION_CAUTION / fit.freedom.max(1.0).sqrt()).min(1.4);
        Band::new(
            &known,
            chance_per_point / caution,
            fit.freedom - f64::from(!trusted.contains(&false)),
            grain,
            noise.scale.power(),
        )
    };
    let mut fit = Fit::of(&known, &trusted, effects, &jumps);
    let (mut refits, mut usual_sides, mut jumps) = (0, [false; 2], &jumps[..]);
    let is_long = values.len() >= LONG_SERIES && !noise.is_daily;
    let (spread, band) = loop {
        let predictions = fit.predict(&known.steps, least_noise);
        let (spread, band) =
            (Spread::new(&known, &predictions, &trusted, seen_phases.len(), noise), band_of(&fit, &trusted));
        let points = Vec::from_iter(
            known.steps.iter().zip(predictions).map(|(&step, prediction)| spread.point(step, prediction)),
        );
        let scores = Vec::from_iter(
            points.iter().zip(&known.values).map(|(point, value)| (value - point.value) / point.deviation),
        );
        let band = if noise.are_amounts { band.skewed(&points, &scores, &trusted) } else { band };
        // In a short series, a few deep dips are holidays and outages, and not a long tail.
        let band =
            band.shaped(&scores, &trusted, noise.scale != Scale::Additive || is_long).with_peaks(&scores, usual_sides);
        let passes = |(point, value): (&_, &f64)| {
            Some(band.around(point)).is_some_and(|(low, high)| (low..=high).contains(value))
        };
        let passing: Vec<bool> = points.iter().zip(&known.values).map(passes).collect();
        let found = Band::usual_sides(&scores, &passing, noise.is_daily);
        if refits < MAX_REFITS && (0..2).any(|side| found[side] && !usual_sides[side]) {
            // The second level of a gauge is its noise, and what looked like a jump under the narrower noise is none.
            (usual_sides, jumps) = ([0, 1].map(|side| found[side] || usual_sides[side]), &[]);
            new_levels.clear();
        } else if refits == MAX_REFITS
            || passing == trusted
            || passing.iter().filter(|&&passes| passes).count() <= count / 2
        {
            break (
                spread,
                if is_long {
                    band.with_return_levels(&points, &known.values, &scores, &passing, values.len())
                } else {
                    band
                },
            );
        } else {
            trusted = passing;
        }
        refits += 1;
        fit = Fit::of(&known, &trusted, fit.effects, jumps);
    };

    let mut predictions = fit.predict(&(0..values.len()).collect::<Vec<_>>(), least_noise);
    // The first point of a new level is held against the old one.
    for &jump in jumps {
        let before = known.steps[known.steps.partition_point(|&step| step < jump) - 1];
        let [old, new] = [before, jump].map(|step| fit.effects[step % fit.effects.len()]);
        predictions[jump] = Prediction { value: predictions[before].value - old + new, ..predictions[jump] };
    }
    let unknown = || vec![f64::NAN; values.len()];
    let (mut expected, mut lower, mut upper, mut deviation) = (unknown(), unknown(), unknown(), unknown());
    for (step, prediction) in
        predictions.into_iter().enumerate().filter(|(step, _)| seen_phases[step % seen_phases.len()])
    {
        let point = spread.point(step, prediction);
        let (low, high) = band.around(&point);
        [expected[step], lower[step], upper[step]] = [point.value, low, high].map(|value| known.level(value));
        deviation[step] = known.distance(point.deviation);
    }
    let known_value = |step: usize| if values[step].is_finite() { values[step] } else { f64::NAN };
    let score = (0..values.len()).map(|step| (known_value(step) - expected[step]) / deviation[step]).collect();
    let is_anomaly =
        (0..values.len()).map(|step| known_value(step) < lower[step] || known_value(step) > upper[step]).collect();
    Ok(Anomalies { expected, lower, upper, score, is_anomaly, deviation, new_levels, season: seen_phases.len() })
}
