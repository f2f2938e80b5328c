//! What a series would have done without an intervention (Brodersen et al., 2015).
//!
//! The model is structural (Harvey, 1989): a level, perhaps a slope, a fixed seasonal pattern, a regression on the controls, and
//! noise. The level walks at random, or reverts to a constant, which makes the noise autocorrelated. The
//! augmented Kalman filter (de Jong, 1991) integrates out the level, the coefficients and the noise's scale exactly.
//! What is left, the level's persistence and the ratio of its variance to the noise's, is averaged over a grid by
//! marginal likelihood (Harrison and Stevens, 1976), so nothing is sampled.

mod design;
mod ensemble;
mod filter;
mod harmonics;
mod one_step;
mod prior;
#[cfg(test)]
mod tests;

use crate::Skip;
use crate::predictive::Coverage;
use design::Design;
use ensemble::Ensemble;
use filter::Target;

/// A prediction for each step, NaN where there is none.
#[derive(Clone, Debug, PartialEq)]
pub struct Pointwise {
    /// The one-step prediction before the intervention, and the counterfactual from it on.
    pub expected: Vec<f64>,
    /// The lower end of the prediction interval.
    pub lower: Vec<f64>,
    /// The upper end of the prediction interval.
    pub upper: Vec<f64>,
}

/// The effect over the observed steps from the intervention on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    /// The mean of the values minus the mean of the counterfactual.
    pub effect: f64,
    /// The lower end of the interval of `effect`.
    pub lower: f64,
    /// The upper end of the interval of `effect`.
    pub upper: f64,
    /// The effect summed over the steps.
    pub cumulative_effect: f64,
    /// `effect` over the absolute mean of the counterfactual.
    pub relative_effect: f64,
    /// The two-sided p-value of there being no effect.
    pub p_value: f64,
    /// What is wrong with it, if anything.
    pub warning: Option<Skip>,
}

/// Predicts each step from those before it, and each step from `intervention` on from those before that.
///
/// `values` and `controls` are on one regular grid, `season` is in steps (1 for none), and `level` is the
/// intervals' coverage. A step at which a control is missing has no prediction.
pub fn pointwise(
    values: &[f64],
    controls: &[&[f64]],
    intervention: Option<usize>,
    season: usize,
    level: f64,
) -> Result<Pointwise, Skip> {
    let design = Design::new(values, controls, intervention, season)?;
    let coverage = Coverage::new(level);
    let unknown = vec![f64::NAN; values.len()];
    let mut found = Pointwise { expected: unknown.clone(), lower: unknown.clone(), upper: unknown };
    let mut record = |step: usize, mean: f64, half_width: f64| {
        let band = [mean, mean - half_width, mean + half_width].map(|value| design.units.restore(value));
        if band.iter().all(|value| value.is_finite()) {
            [found.expected[step], found.lower[step], found.upper[step]] = band;
        }
    };
    one_step::predict(&design, coverage, &mut record);
    if intervention.is_some() {
        let mut fitted = Ensemble::fit(&design)?;
        let half_width = coverage.half_width(fitted.freedom());
        let mut row = vec![0.0; design.width()];
        for step in design.before..values.len() {
            if design.fill_row(step, &mut row)
                && let Some(prediction) = fitted.predict(&Target::step(&row, step - design.before))
            {
                let (mean, scale) = prediction.mean_and_scale();
                record(step, mean, scale * half_width);
            }
        }
    }
    if found.expected.iter().all(|value| value.is_nan()) { Err(Skip::TooFewPoints) } else { Ok(found) }
}

/// The mean effect from `intervention`, the index of the first treated step, on. Arguments are as in [`pointwise`].
pub fn summary(
    values: &[f64],
    controls: &[&[f64]],
    intervention: usize,
    season: usize,
    level: f64,
) -> Result<Summary, Skip> {
    let design = Design::new(values, controls, Some(intervention), season)?;
    let mut fitted = Ensemble::fit(&design)?;
    let (mut row, mut mean_row) = (vec![0.0; design.width()], vec![0.0; design.width()]);
    let (mut count, mut total) = (0.0_f64, 0.0);
    let mut included = vec![false; values.len() - intervention];
    for (step, included) in (intervention..).zip(&mut included) {
        *included = !design.values[step].is_nan() && design.fill_row(step, &mut row) && fitted.can_predict(&row);
        if *included {
            count += 1.0;
            total += design.values[step];
            mean_row.iter_mut().zip(&row).for_each(|(sum, value)| *sum += value);
        }
    }
    if count == 0.0 {
        return Err(Skip::NothingAfter);
    }
    mean_row.iter_mut().for_each(|sum| *sum /= count);
    let target = Target { row: &mean_row, ahead: 0, included: &included };
    let counterfactual = fitted.predict(&target).ok_or(Skip::TooFewBefore)?;
    let (mirrored, tail) = (counterfactual.mirrored(), Coverage::new(level).tail);
    let (observed, expected) = (total / count, counterfactual.mean_and_scale().0);
    let [effect, lower, upper] = [expected, counterfactual.upper_quantile(tail), -mirrored.upper_quantile(tail)]
        .map(|baseline| (observed - baseline) * design.units.scale);
    let p_value = 2.0 * counterfactual.tail(observed).min(mirrored.tail(-observed));
    if ![effect, lower, upper, p_value].iter().all(|value| value.is_finite()) {
        return Err(Skip::NotFinite);
    }
    let relative_effect = effect / design.units.restore(expected).abs();
    let (p_value, warning) = (p_value.min(1.0), (design.controls() < controls.len()).then_some(Skip::ControlLeftOut));
    Ok(Summary { effect, lower, upper, cumulative_effect: effect * count, relative_effect, p_value, warning })
}
