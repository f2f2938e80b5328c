//! Filters for a grid of motions of the level, weighted by how well each explains the data.

use super::design::{Design, MIN_FREEDOM};
use super::filter::{Filter, Motion, Target};
use super::prior::{LARGEST_RATIO, Prior, SPACING};
use crate::Skip;
use crate::predictive::{Component, Mixture};

pub(super) struct Ensemble {
    pub filters: Vec<Filter>,
    prior: Prior,
    /// The filters' weights, cached. Empty if the filters have observed a step since.
    weights: Vec<f64>,
    seasonal_width: usize,
    /// Keeps rounding errors in noise-free data from looking significant.
    min_noise: f64,
}

impl Ensemble {
    /// Filters that have seen nothing.
    pub fn new(design: &Design) -> Self {
        Self::of(design, Prior::new(design).motions())
    }

    /// Filters that have seen every step before the intervention.
    ///
    /// Spikes count in full: the steps after it may have some too, and the intervals must allow for them.
    pub fn fit(design: &Design) -> Result<Self, Skip> {
        let coarse = Self::new(design).run(design)?;
        let mut by_motion = coarse.filters.chunks(2).zip(coarse.weights.chunks(2));
        match by_motion.find(|(_, weights)| weights.iter().sum::<f64>() > 0.9).map(|(filters, _)| filters[0].motion) {
            // The data pin the ratio down more finely than the grid does.
            Some(motion @ Motion { ratio, .. }) if !motion.reverts() && ratio < LARGEST_RATIO => {
                Self::of(design, (-3..=3).map(|i| Motion::walk(ratio * SPACING.powf(f64::from(i) / 4.0)))).run(design)
            }
            _ => Ok(coarse),
        }
    }

    /// Two filters for each of the `motions`, without a slope and with one.
    fn of(design: &Design, motions: impl Iterator<Item = Motion>) -> Self {
        let (prior, min_noise) = (Prior::new(design), design.units.resolution().powi(2));
        let filters =
            motions.flat_map(|motion| prior.slopes(motion).map(|slope| Filter::new(motion, design.width(), slope)));
        Self { filters: filters.collect(), prior, weights: vec![], seasonal_width: design.seasonal_width(), min_noise }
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
        self.weights.extend(self.filters.iter().map(|filter| {
            let noise = (filter.squared_errors / freedom).max(self.min_noise);
            self.prior.log_chance(filter.motion, noise) - (filter.log_variances + freedom * noise.ln()) / 2.0
        }));
        let best = self.weights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        // Filters with next to no weight are not worth a prediction.
        self.weights.iter_mut().for_each(|log| *log = if *log < best - 20.0 { 0.0 } else { (*log - best).exp() });
        let total: f64 = self.weights.iter().sum();
        self.weights.iter_mut().for_each(|weight| *weight /= total);
    }
}
