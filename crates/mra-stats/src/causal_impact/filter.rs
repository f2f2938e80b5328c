//! The augmented Kalman filter for one signal-to-noise ratio. Variances are in units of the noise's.
//!
//! One scalar filter follows the level of the series and of each regressor. Its innovations are independent, so
//! the coefficients are a least-squares fit to them, updated by square-root-free rotations (Gentleman, 1973).

/// The precision of a coefficient before any data: as good as none, but it spares a division by zero.
const PRIOR_PRECISION: f64 = 1e-20;
/// A coefficient with less precision than this is not determined by the data.
const MIN_PRECISION: f64 = 1e-11;
/// What is left of a regressor that the others explain, at most.
const NEGLIGIBLE: f64 = 1e-6;

/// What to predict: one step, or the mean of several.
pub(super) struct Target<'a> {
    pub row: &'a [f64],
    /// How many moves of the level lie between the filter's step and the target.
    pub level_moves: f64,
    /// The variance of the target's own noise.
    pub noise: f64,
}

impl<'a> Target<'a> {
    /// The step that is `ahead` of the one the filter would see next.
    pub fn step(row: &'a [f64], ahead: usize) -> Self {
        Self { row, level_moves: ahead as f64, noise: 1.0 }
    }
}

pub(super) struct Filter {
    /// The variance of one move of the level.
    pub ratio: f64,
    /// The sum of the squared standardized prediction errors.
    pub squared_errors: f64,
    /// The sum of the logarithms of the prediction variances.
    pub log_variances: f64,
    pub observations: usize,
    /// The level of each regressor, then of the series.
    levels: Vec<f64>,
    level_variance: f64,
    /// The normal equations are U'DU. This is D.
    precisions: Vec<f64>,
    /// The rows of U right of its unit diagonal, end to end, each followed by its right-hand side.
    triangle: Vec<f64>,
    innovations: Vec<f64>,
}

impl Filter {
    pub fn new(ratio: f64, width: usize) -> Self {
        Self {
            ratio,
            squared_errors: 0.0,
            log_variances: 0.0,
            observations: 0,
            levels: vec![0.0; width + 1],
            level_variance: 0.0,
            precisions: vec![PRIOR_PRECISION; width],
            triangle: vec![0.0; width * (width + 1) / 2],
            innovations: vec![0.0; width + 1],
        }
    }

    /// The observations left after one for the level and one for each determined coefficient.
    pub fn freedom(&self) -> f64 {
        let rank = self.precisions.iter().filter(|&&precision| precision >= MIN_PRECISION).count();
        self.observations as f64 - 1.0 - rank as f64
    }

    /// Passes a step without observing it.
    pub fn skip(&mut self) {
        self.level_variance += self.ratio;
    }

    /// Lets the next observation set the level afresh.
    pub fn forget_level(&mut self) {
        self.level_variance += 1e12;
    }

    /// Learns from a step, and passes it.
    pub fn observe(&mut self, row: &[f64], value: f64) {
        self.observations += 1;
        self.set_innovations(row, value);
        let variance = self.level_variance + 1.0;
        let gain = if self.observations == 1 { 1.0 } else { self.level_variance / variance };
        self.levels.iter_mut().zip(&self.innovations).for_each(|(level, innovation)| *level += gain * innovation);
        self.level_variance = gain + self.ratio;
        if self.observations > 1 {
            self.regress(1.0 / variance);
        }
    }

    /// The target's mean and variance, or `None` if it depends on one of the first `required` coefficients and
    /// that is undetermined. Other undetermined coefficients count as zero.
    pub fn predict(&mut self, target: &Target, required: usize) -> Option<(f64, f64)> {
        self.set_innovations(target.row, 0.0);
        let mut variance = self.level_variance + self.ratio * target.level_moves + target.noise;
        let mut start = 0;
        for (column, &precision) in self.precisions.iter().enumerate() {
            let (pivot, rest) = self.innovations[column..].split_first_mut()?;
            if precision >= MIN_PRECISION {
                variance += *pivot * *pivot / precision;
                rest.iter_mut().zip(&self.triangle[start..]).for_each(|(cell, factor)| *cell -= *pivot * factor);
            } else if column < required && pivot.abs() > NEGLIGIBLE {
                return None;
            }
            start += rest.len();
        }
        // What is left is the error of having observed zero.
        Some((-*self.innovations.last()?, variance))
    }

    fn set_innovations(&mut self, row: &[f64], value: f64) {
        self.innovations[..row.len()].copy_from_slice(row);
        self.innovations[row.len()] = value;
        self.innovations.iter_mut().zip(&self.levels).for_each(|(cell, level)| *cell -= level);
    }

    fn regress(&mut self, mut weight: f64) {
        let mut start = 0;
        for (column, precision) in self.precisions.iter_mut().enumerate() {
            let (pivot, rest) = (self.innovations[column], &mut self.innovations[column + 1..]);
            let updated = *precision + weight * pivot * pivot;
            let inverse = 1.0 / updated;
            let (cosine, sine) = (*precision * inverse, weight * pivot * inverse);
            for (cell, factor) in rest.iter_mut().zip(&mut self.triangle[start..]) {
                (*cell, *factor) = (*cell - pivot * *factor, cosine * *factor + sine * *cell);
            }
            (weight, *precision) = (weight * cosine, updated);
            start += rest.len();
        }
        self.squared_errors += weight * self.innovations[self.precisions.len()].powi(2);
        self.log_variances -= weight.max(f64::MIN_POSITIVE).ln();
    }
}
