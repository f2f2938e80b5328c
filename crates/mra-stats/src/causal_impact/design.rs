//! The standardized series and its regressors.

use std::f64::consts::TAU;

use super::harmonics;
use crate::Skip;
use crate::units::Units;

/// The fewest points, beyond one for each coefficient, from which the noise is estimated.
pub(super) const MIN_FREEDOM: f64 = 3.0;
/// A longer season is made of harmonics, because a step costs the square of the number of coefficients.
const MAX_FREE_SEASON: usize = 53;

/// A series ready to be filtered.
pub(super) struct Design {
    /// The series in `units`; NaN where missing.
    pub values: Vec<f64>,
    pub units: Units,
    /// The number of steps before the intervention.
    pub before: usize,
    /// The season in steps: 1 if there is none, or if it was too long for the data.
    pub season: usize,
    /// The harmonics that describe the season. Empty when each phase has its own coefficient.
    harmonics: Vec<usize>,
    controls: Vec<Vec<f64>>,
}

impl Design {
    pub fn new(values: &[f64], controls: &[&[f64]], intervention: Option<usize>, season: usize) -> Result<Self, Skip> {
        let before = intervention.unwrap_or(values.len()).min(values.len());
        let observed: Vec<usize> = (0..before).filter(|&step| values[step].is_finite()).collect();
        if observed.len() <= MIN_FREEDOM as usize {
            return Err(if intervention.is_some() { Skip::TooFewBefore } else { Skip::TooFewPoints });
        }
        if intervention.is_some() && !values[before..].iter().any(|value| value.is_finite()) {
            return Err(Skip::NothingAfter);
        }
        let units = Units::of(&values[..before])?;
        let values: Vec<f64> = values.iter().map(|&value| units.standardize(value)).collect();
        let span = observed[observed.len() - 1] - observed[0] + 1;
        let season = if season <= span / 2 { season.max(1) } else { 1 };
        let harmonics = if season > MAX_FREE_SEASON { harmonics::select(&values[..before], season) } else { vec![] };
        let controls = controls.iter().filter_map(|control| usable_control(control, &observed)).collect();
        Ok(Self { values, units, before, season, harmonics, controls })
    }

    /// The number of regressors that describe the season. They come first in a row.
    pub fn seasonal_width(&self) -> usize {
        if self.harmonics.is_empty() { self.season - 1 } else { 2 * self.harmonics.len() }
    }

    /// The number of regressors. The last is the time, in lengths of the period before the intervention.
    pub fn width(&self) -> usize {
        self.seasonal_width() + self.controls.len() + 1
    }

    /// How many controls are usable.
    pub fn controls(&self) -> usize {
        self.controls.len()
    }

    /// Writes a step's regressors, and says whether all are known.
    pub fn fill_row(&self, step: usize, row: &mut [f64]) -> bool {
        row[self.width() - 1] = step as f64 / self.before as f64;
        let (seasonal, controls) = row.split_at_mut(self.seasonal_width());
        let phase = step % self.season;
        if self.harmonics.is_empty() {
            seasonal.iter_mut().enumerate().for_each(|(column, cell)| *cell = f64::from(column == phase));
        }
        for (pair, harmonic) in seasonal.chunks_exact_mut(2).zip(&self.harmonics) {
            (pair[0], pair[1]) = (TAU * (harmonic * phase % self.season) as f64 / self.season as f64).sin_cos();
        }
        for (cell, control) in controls.iter_mut().zip(&self.controls) {
            *cell = control.get(step).copied().unwrap_or(f64::NAN);
        }
        controls.iter().all(|value| value.is_finite())
    }
}

/// The control standardized, unless it is constant over the `observed` steps or missing at most of them.
fn usable_control(control: &[f64], observed: &[usize]) -> Option<Vec<f64>> {
    let known: Vec<f64> =
        observed.iter().filter_map(|&step| control.get(step).copied()).filter(|value| value.is_finite()).collect();
    let units = Units::of(&known).ok().filter(|_| 2 * known.len() >= observed.len())?;
    Some(control.iter().map(|&value| units.standardize(value)).collect())
}
