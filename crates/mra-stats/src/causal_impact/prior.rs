//! What is believed of a series' level before its data are seen.
//!
//! As in Brodersen et al. (2015), the level walks at random, by steps whose prior scale is a share of the series' own spread. So a series
//! that wanders is expected to wander from its controls too. The prior is a half-t (Gelman, 2006), and not their inverse gamma.

use std::f64::consts::FRAC_2_PI;

use super::design::Design;
use super::filter::Motion;

/// At this ratio the series is a random walk for every purpose.
pub(super) const LARGEST_RATIO: f64 = 16.0;
/// The factor between neighboring ratios.
pub(super) const SPACING: f64 = 4.0;
/// The scale of the walk over the steps before the intervention, in standard deviations of the series there.
const DRIFT_SCALE: f64 = 1.0 / 3.0;
/// The half-t's degrees of freedom and its density at 0, without controls and with them. Controls are chosen to follow the series, so a
/// walk that is most of its spread is less likely then.
const TAILS: [[f64; 2]; 2] = [[1.0, FRAC_2_PI], [3.0, 0.735_105]];
/// Mildly and strongly autocorrelated noise, which would otherwise pass for drift, and the chance of either.
const REVERTING: [Motion; 2] = [Motion { persistence: 0.5, ratio: 1.0 }, Motion { persistence: 0.8, ratio: 16.0 }];
const REVERTING_CHANCE: f64 = 0.1;
/// Zellner's (1986) g for the slope: its prior variance over that of an estimate from one step's worth of information.
const SLOPE_G: f64 = 100.0;

#[derive(Clone, Copy)]
pub(super) struct Prior {
    steps: f64,
    /// That of the series before the intervention.
    variance: f64,
    tail: [f64; 2],
}

impl Prior {
    pub fn new(design: &Design) -> Self {
        let known = || design.values[..design.before].iter().filter(|value| value.is_finite());
        let mean = known().sum::<f64>() / known().count() as f64;
        let variance = known().map(|value| (value - mean).powi(2)).sum::<f64>() / known().count() as f64;
        Self { steps: design.before as f64, variance, tail: TAILS[usize::from(design.controls() > 0)] }
    }

    /// The walks, down to one that is not told from a steady level in so many steps, and the reverting levels.
    pub fn motions(self) -> impl Iterator<Item = Motion> {
        let grid = std::iter::successors(Some(LARGEST_RATIO), |ratio| Some(ratio / SPACING));
        grid.take_while(move |&ratio| ratio >= self.steps.powi(-2)).map(Motion::walk).chain(REVERTING)
    }

    /// The prior variances of the slope under a motion, which are equally likely. At the first there is no slope.
    pub fn slopes(self, motion: Motion) -> [f64; 2] {
        // The time runs from 0 to 1, and so has a variance of 1/12.
        let unit_information = match motion.reverts() {
            true => 12.0 * (1.0 + motion.ratio / (1.0 - motion.persistence).powi(2)),
            false => 12.0 + motion.ratio * self.steps.powi(2),
        };
        [0.0, SLOPE_G * unit_information]
    }

    /// The logarithm of a motion's chance, where it leaves `noise` of this variance.
    pub fn log_chance(self, motion: Motion, noise: f64) -> f64 {
        if motion.reverts() {
            return (REVERTING_CHANCE / REVERTING.len() as f64).ln();
        }
        let square = motion.ratio * noise * self.steps / self.variance / DRIFT_SCALE.powi(2);
        let ([freedom, peak], width) = (self.tail, square.sqrt() * SPACING.ln() / 2.0);
        ((1.0 - REVERTING_CHANCE) * peak * width).ln() - (freedom + 1.0) / 2.0 * (square / freedom).ln_1p()
    }
}
