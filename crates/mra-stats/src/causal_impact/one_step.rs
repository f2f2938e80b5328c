//! One-step predictions that spikes do not derail.

use super::design::Design;
use super::ensemble::Ensemble;
use super::filter::{Filter, Target};
use crate::predictive::Coverage;
use crate::units::upper_median;

/// A point outside the interval of this coverage is learned as if it lay on the interval's edge.
const ORDINARY: f64 = 0.999;
/// So many spikes in a row, on one side, are a new level.
const SHIFT_RUN: i32 = 3;
/// The cycles in which the filter knows too little to judge a spike itself.
const EARLY_CYCLES: usize = 9;

/// Calls `record` with the step, mean and half-width of each prediction before the intervention.
pub(super) fn predict(design: &Design, coverage: Coverage, record: &mut impl FnMut(usize, f64, f64)) {
    let (mut ensemble, ordinary) = (Ensemble::new(design), Coverage::new(ORDINARY));
    let early_spikes = early_spikes(&design.values[..design.before], design.season);
    let mut row = vec![0.0; design.width()];
    let (mut run, mut spikes) = (0_i32, 0.0);
    for (step, mut value) in design.values[..design.before].iter().copied().enumerate() {
        if !design.fill_row(step, &mut row) {
            ensemble.advance(&row, f64::NAN);
            continue;
        }
        let prediction = ensemble.predict(&Target::step(&row, 0));
        if let Some(prediction) = &prediction {
            let (mean, scale) = prediction.mean_and_scale();
            record(step, mean, scale * coverage.half_width(prediction.freedom));
            let limit = scale * ordinary.half_width(prediction.freedom);
            if (value - mean).abs() > limit {
                let side = if value > mean { 1 } else { -1 };
                run = if run.signum() == side { run + side } else { side };
                spikes += 1.0;
                if run.abs() == SHIFT_RUN {
                    ensemble.filters.iter_mut().for_each(Filter::forget_level);
                    (run, spikes) = (0, spikes - f64::from(SHIFT_RUN));
                } else if spikes <= 2.0 + prediction.freedom / 20.0 {
                    // Spikes more common than this are the series' noise, and count in full.
                    value = value.clamp(mean - limit, mean + limit);
                }
            } else if !value.is_nan() {
                run = 0;
            }
        }
        let too_early_to_judge = prediction.is_none_or(|prediction| prediction.freedom < 10.0);
        ensemble.advance(&row, if too_early_to_judge && early_spikes.contains(&step) { f64::NAN } else { value });
    }
}

/// The steps near the start that are far from the median of their phase.
fn early_spikes(values: &[f64], season: usize) -> Vec<usize> {
    let first = values.iter().position(|value| !value.is_nan()).unwrap_or(0);
    let end = values.len().min(first + (EARLY_CYCLES * season).max(20));
    let mut distances = Vec::with_capacity(end - first);
    for start in first..first + season {
        let steps = || (start..end).step_by(season).filter(|&step| !values[step].is_nan());
        let mut peers: Vec<f64> = steps().map(|step| values[step]).collect();
        if let Some(median) = upper_median(&mut peers).filter(|_| peers.len() >= 3) {
            distances.extend(steps().map(|step| (step, (values[step] - median).abs())));
        }
    }
    let mut positive: Vec<f64> = distances.iter().map(|pair| pair.1).filter(|&distance| distance > 0.0).collect();
    // Eight median distances are over five standard deviations.
    let limit = 8.0 * upper_median(&mut positive).unwrap_or(0.0);
    distances.into_iter().filter(|&(_, distance)| distance > limit).map(|(step, _)| step).collect()
}
