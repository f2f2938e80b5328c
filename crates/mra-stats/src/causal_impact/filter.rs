//! The augmented Kalman filter for one motion of the level. Variances are in units of the noise's.
//!
//! One small filter follows the level of the series and of each regressor. Its innovations are independent, so
//! the coefficients are a least-squares fit to them, updated by square-root-free rotations (Gentleman, 1973).

/// The precision of a coefficient before any data: as good as none, but it spares a division by zero.
const PRIOR_PRECISION: f64 = 1e-20;
/// A coefficient with less precision than this is not determined by the data.
const MIN_PRECISION: f64 = 1e-11;
/// What is left of a regressor that the others explain, at most.
const NEGLIGIBLE: f64 = 1e-6;

/// How the level moves: an AR(1) process around an unknown constant, its center.
#[derive(Clone, Copy, Debug)]
pub(super) struct Motion {
    /// The share of its distance from the center that the level keeps in a step. At 1 it is a random walk.
    pub persistence: f64,
    /// The variance of one move of the level.
    pub ratio: f64,
}

impl Motion {
    pub const fn walk(ratio: f64) -> Self {
        Self { persistence: 1.0, ratio }
    }

    pub fn reverts(self) -> bool {
        self.persistence < 1.0
    }

    /// The variance that the moves of so many steps leave in the level.
    fn spread(self, steps: f64) -> f64 {
        let decay = self.persistence.powi(2);
        self.ratio * if self.reverts() { (1.0 - decay.powf(steps)) / (1.0 - decay) } else { steps }
    }

    /// The share of the level's present distance from the center that is in the target, and the variance that
    /// later moves and noise add to it.
    fn carry(self, target: &Target) -> (f64, f64) {
        let (mut count, mut reach, mut exposure) = (0.0, 0.0, 0.0);
        // A move of the level reaches every later point, so the steps are counted from the end.
        for &included in target.included.iter().rev() {
            exposure += reach * reach;
            reach = self.persistence * reach + f64::from(included);
            count += f64::from(included);
        }
        let (share, variance) = (reach / count, (self.ratio * exposure + count) / (count * count));
        if target.ahead == 0 {
            return (share, variance);
        }
        let ahead = target.ahead as f64;
        (share * self.persistence.powf(ahead), variance + share * share * self.spread(ahead))
    }
}

/// What to predict: one step, or the mean of several.
pub(super) struct Target<'a> {
    /// The mean of the steps' regressors.
    pub row: &'a [f64],
    /// How far the first step is ahead of the one the filter would see next.
    pub ahead: usize,
    /// Which steps, from that one on, are in the mean.
    pub included: &'a [bool],
}

impl<'a> Target<'a> {
    /// The step that is `ahead` of the one the filter would see next.
    pub fn step(row: &'a [f64], ahead: usize) -> Self {
        Self { row, ahead, included: &[true] }
    }
}

/// The covariance of the errors in the level and in its center.
#[derive(Clone, Copy, Default)]
struct Uncertainty {
    level: f64,
    cross: f64,
    center: f64,
}

impl Uncertainty {
    /// Once the level has only `share` of its distance from the center left, and `variance` added.
    fn moved(self, share: f64, variance: f64) -> Self {
        let rest = 1.0 - share;
        let cross = share * self.cross + rest * self.center;
        Self { level: share * (share * self.level + rest * self.cross) + rest * cross + variance, cross, ..self }
    }
}

pub(super) struct Filter {
    pub motion: Motion,
    /// The sum of the squared standardized prediction errors.
    pub squared_errors: f64,
    /// The sum of the logarithms of the prediction variances.
    pub log_variances: f64,
    pub observations: usize,
    /// The level of each regressor, then of the series.
    levels: Vec<f64>,
    /// What each of `levels` reverts to. Empty for a random walk.
    centers: Vec<f64>,
    uncertainty: Uncertainty,
    /// The normal equations are U'DU. This is D.
    precisions: Vec<f64>,
    /// The rows of U right of its unit diagonal, end to end, each followed by its right-hand side.
    triangle: Vec<f64>,
    innovations: Vec<f64>,
}

impl Filter {
    /// The last of so many coefficients is the slope, which has this prior variance. At 0 there is no slope.
    pub fn new(motion: Motion, width: usize, slope: f64) -> Self {
        let mut precisions = vec![PRIOR_PRECISION; width];
        precisions[width - 1] = slope.max(PRIOR_PRECISION).recip().max(MIN_PRECISION);
        Self {
            motion,
            squared_errors: 0.0,
            log_variances: 0.0,
            observations: 0,
            levels: vec![0.0; width + 1],
            centers: if motion.reverts() { vec![0.0; width + 1] } else { vec![] },
            uncertainty: Uncertainty::default(),
            precisions,
            triangle: vec![0.0; width * (width + 1) / 2],
            innovations: vec![0.0; width + 1],
        }
    }

    /// The observations left after one for the level and one for each determined coefficient but the slope, which has a prior.
    pub fn freedom(&self) -> f64 {
        let rank = self.precisions.iter().filter(|&&precision| precision >= MIN_PRECISION).count();
        self.observations as f64 - rank as f64
    }

    /// Passes a step without observing it.
    pub fn skip(&mut self) {
        let Motion { persistence, ratio } = self.motion;
        for (level, center) in self.levels.iter_mut().zip(&self.centers) {
            *level = center + persistence * (*level - center);
        }
        self.uncertainty = self.uncertainty.moved(persistence, ratio);
    }

    /// Lets the next observation set the level and its center afresh.
    pub fn forget_level(&mut self) {
        let Uncertainty { level, cross, center } = &mut self.uncertainty;
        [level, cross, center].into_iter().for_each(|cell| *cell += 1e12);
    }

    /// Learns from a step, and passes it.
    pub fn observe(&mut self, row: &[f64], value: f64) {
        self.observations += 1;
        self.set_innovations(row, value);
        if self.observations == 1 {
            let wander = if self.motion.reverts() { self.motion.spread(f64::INFINITY) } else { 0.0 };
            self.correct(Uncertainty { level: 1.0, cross: 1.0, center: 1.0 + wander });
        } else {
            let Uncertainty { level, cross, center } = self.uncertainty;
            let weight = 1.0 / (level + 1.0);
            let center = if self.motion.reverts() { center - cross * cross * weight } else { 0.0 };
            self.correct(Uncertainty { level: level * weight, cross: cross * weight, center });
            self.regress(weight);
        }
        self.skip();
    }

    /// The target's mean and variance, or `None` if it depends on one of the first `required` coefficients and
    /// that is undetermined. Other undetermined coefficients count as zero.
    pub fn predict(&mut self, target: &Target, required: usize) -> Option<(f64, f64)> {
        self.set_innovations(target.row, 0.0);
        let (share, added) = self.motion.carry(target);
        for (cell, (level, center)) in self.innovations.iter_mut().zip(self.levels.iter().zip(&self.centers)) {
            *cell += (1.0 - share) * (level - center);
        }
        let mut variance = self.uncertainty.moved(share, added).level;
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

    /// Takes in the innovations. As the noise's variance is 1, the uncertainty that is `left` holds the gains.
    fn correct(&mut self, left: Uncertainty) {
        for (states, gain) in [(&mut self.levels, left.level), (&mut self.centers, left.cross)] {
            states.iter_mut().zip(&self.innovations).for_each(|(state, innovation)| *state += gain * innovation);
        }
        self.uncertainty = left;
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
