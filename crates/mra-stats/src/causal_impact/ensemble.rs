//! Filters for a grid of motions of the level, weighted by how well each explains the data.

use super::design::{Design, MIN_FREEDOM};
use super::filter::{Filter, Motion, Target};
use crate::Skip;
use crate::predictive::{Component, Mixture};

/// At this ratio the series is a random walk for every purpose.
const LARGEST_RATIO: f64 = 16.0;
/// The factor between neighboring ratios.
const SPACING: f64 = 4.0;
/// The prior chance that the level drifts, uniform in the ratio's logarithm. Of the rest, half is on a steady level.
const DRIFT_PRIOR: f64 = 0.5;
/// Controls are chosen to account for drift (Brodersen et al., 2015). Where they do not, this costs false alarms.
const DRIFT_PRIOR_WITH_CONTROLS: f64 = 0.1;
/// Mildly and strongly autocorrelated noise, which would otherwise pass for drift.
const REVERTING: [Motion; 2] = [Motion { persistence: 0.5, ratio: 1.0 }, Motion { persistence: 0.8, ratio: 16.0 }];

pub(super) struct Ensemble {
    pub filters: Vec<Filter>,
    log_priors: Vec<f64>,
    /// The filters' weights, cached. Empty if the filters have observed a step since.
    weights: Vec<f64>,
    seasonal_width: usize,
    /// Keeps rounding errors in noise-free data from looking significant.
    min_noise: f64,
}

impl Ensemble {
    /// Filters that have seen nothing, for drifting, reverting and steady levels.
    pub fn new(design: &Design) -> Self {
        // A level that moves less than this is not told from a steady one in so many steps.
        let smallest = (design.before as f64).powi(-2);
        let grid = std::iter::successors(Some(LARGEST_RATIO), |ratio| Some(ratio / SPACING));
        let moving: Vec<f64> = grid.take_while(|&ratio| ratio >= smallest).collect();
        let drift = if design.has_controls() { DRIFT_PRIOR_WITH_CONTROLS } else { DRIFT_PRIOR };
        let steady = (1.0 - drift) / 2.0;
        let walks = moving.iter().map(|&ratio| (Motion::walk(ratio), drift / moving.len() as f64));
        let reverting = REVERTING.map(|motion| (motion, steady / REVERTING.len() as f64));
        Self::with_priors(design, walks.chain(reverting).chain([(Motion::walk(0.0), steady)]))
    }

    /// Filters that have seen every step before the intervention.
    ///
    /// Spikes count in full: the steps after it may have some too, and the intervals must allow for them.
    pub fn fit(design: &Design) -> Result<Self, Skip> {
        let coarse = Self::new(design).run(design)?;
        let dominant = coarse.filters.iter().zip(&coarse.weights).find(|(_, weight)| **weight > 0.9);
        match dominant.map(|(filter, _)| filter.motion) {
            // The data pin the ratio down more finely than the grid does.
            Some(motion @ Motion { ratio, .. }) if !motion.reverts() && ratio > 0.0 && ratio < LARGEST_RATIO => {
                let finer = (-3..=3).map(|i| (Motion::walk(ratio * SPACING.powf(f64::from(i) / 4.0)), 1.0));
                Self::with_priors(design, finer).run(design)
            }
            _ => Ok(coarse),
        }
    }

    fn with_priors(design: &Design, motions: impl Iterator<Item = (Motion, f64)>) -> Self {
        let (filters, log_priors) =
            motions.map(|(motion, prior)| (Filter::new(motion, design.width()), prior.ln())).unzip();
        let min_noise = design.units.resolution().powi(2);
        Self { filters, log_priors, weights: vec![], seasonal_width: design.seasonal_width(), min_noise }
    }

    fn run(mut self, design: &Design) -> Result<Self, Skip> {
        let mut row = vec![0.0; design.width()];
        for (step, &value) in design.values[..design.before].iter().enumerate() {
            let known = design.fill_row(step, &mut row);
            self.advance(&row, if known { value } else { f64::NAN });
        }
        if self.freedom() < MIN_FREEDOM {
            return Err(Skip::TooFewBefore);
        }
        self.weigh();
        if self.weights.iter().all(|weight| weight.is_finite()) { Ok(self) } else { Err(Skip::NotFinite) }
    }

    /// Passes a step, learning from it unless `value` is NaN.
    pub fn advance(&mut self, row: &[f64], value: f64) {
        crate::interrupt::checkpoint();
        if value.is_nan() {
            self.filters.iter_mut().for_each(Filter::skip);
        } else {
            self.filters.iter_mut().for_each(|filter| filter.observe(row, value));
            self.weights.clear();
        }
    }

    /// The degrees of freedom of the noise's estimate.
    pub fn freedom(&self) -> f64 {
        self.filters[0].freedom()
    }

    /// False for a phase of the season that was never observed.
    pub fn can_predict(&mut self, row: &[f64]) -> bool {
        crate::interrupt::checkpoint();
        self.filters[0].predict(&Target::step(row, 0), self.seasonal_width).is_some()
    }

    /// The target's distribution given all that was observed.
    pub fn predict(&mut self, target: &Target) -> Option<Mixture> {
        crate::interrupt::checkpoint();
        let freedom = self.freedom();
        if freedom < MIN_FREEDOM {
            return None;
        }
        if self.weights.is_empty() {
            self.weigh();
        }
        let mut components = Vec::with_capacity(self.filters.len());
        for (filter, &weight) in self.filters.iter_mut().zip(&self.weights).filter(|(_, weight)| **weight != 0.0) {
            let (mean, variance) = filter.predict(target, self.seasonal_width)?;
            let noise = (filter.squared_errors / freedom).max(self.min_noise);
            components.push(Component { weight, mean, scale: (variance * noise).sqrt() });
        }
        Some(Mixture { components, freedom })
    }

    fn weigh(&mut self) {
        let freedom = self.freedom();
        self.weights.extend(self.filters.iter().zip(&self.log_priors).map(|(filter, log_prior)| {
            log_prior
                - (filter.log_variances + freedom * filter.squared_errors.max(freedom * self.min_noise).ln()) / 2.0
        }));
        let best = self.weights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        // Filters with next to no weight are not worth a prediction.
        self.weights.iter_mut().for_each(|log| *log = if *log < best - 20.0 { 0.0 } else { (*log - best).exp() });
        let total: f64 = self.weights.iter().sum();
        self.weights.iter_mut().for_each(|weight| *weight /= total);
    }
}
