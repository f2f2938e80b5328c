//! How far from its prediction a clean value can be.

use statrs::function::erf::erfc_inv;

use super::fit::Prediction;
use crate::known::Known;

/// The bounds that a clean value leaves with a given chance.
pub(super) struct Band {
    normal: f64,
    student: f64,
    grain: f64,
    /// The series' zero, in scaled units.
    zero: f64,
}

impl Band {
    pub fn new(known: &Known, chance: f64, freedom: f64, grain: f64) -> Self {
        let normal = std::f64::consts::SQRT_2 * erfc_inv(chance);
        Self { normal, student: student(normal, freedom), grain, zero: -known.level(0.0) / known.distance(1.0) }
    }

    /// The lower and upper bound, in scaled units.
    pub fn around(&self, prediction: &Prediction) -> (f64, f64) {
        let Prediction { value, deviation } = *prediction;
        // Counts have a long upper tail. This is Cornish and Fisher's term for a Poisson's skew, scaled down for
        // values that vary less than a Poisson's do.
        let skew = (deviation * deviation / (value - self.zero).abs()).min(self.grain);
        let reach = self.student * deviation;
        (
            value - reach - self.grain / 2.0,
            value + reach + skew * (self.normal.powi(2) - 1.0).max(0.0) / 6.0 + self.grain / 2.0,
        )
    }
}

/// The quantile of Student's t that matches a normal one, by Gleason's (2000) approximation.
fn student(normal: f64, freedom: f64) -> f64 {
    let freedom = freedom.max(3.0);
    (freedom * (normal * normal * (freedom - 1.5) / (freedom - 1.0).powi(2)).exp_m1()).sqrt()
}

/// The spacing of the values that the series can take, in scaled units; 0 when it looks continuous.
///
/// `distances` are those of the points from a resistant fit.
pub(super) fn grain(series: &[f64], known: &Known, distances: &[f64]) -> f64 {
    let departures = distances.iter().filter(|&&distance| distance > known.resolution).count();
    // One departure is a spike, unless it is the only event of a rare count.
    let is_lone_event = || series.iter().filter(|value| value.is_finite() && **value != 0.0).eq(&[1.0]);
    if departures <= 1 && !is_lone_event() {
        return 0.0;
    }
    let is_whole = known.steps.iter().all(|&step| series[step].fract() == 0.0);
    let one = if is_whole { 1.0 / known.distance(1.0) } else { 0.0 };
    // A few departures from a constant are spikes, and their size says nothing of the grain.
    if departures <= 3.max(distances.len() / 20) {
        return one;
    }
    let mut sorted = known.values.clone();
    sorted.sort_unstable_by(f64::total_cmp);
    let spacings: Vec<f64> =
        sorted.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > known.resolution).collect();
    if spacings.len() > sorted.len() / 2 { one } else { spacings.into_iter().reduce(f64::min).unwrap_or(one) }
}

#[cfg(test)]
mod tests {
    use statrs::distribution::{ContinuousCDF, StudentsT};

    use super::*;

    #[test]
    fn the_approximate_quantile_has_nearly_the_right_tail() {
        for freedom in [8.0, 12.0, 50.0, 5000.0] {
            for chance in [1e-2, 1e-4, 1e-6] {
                let quantile = student(std::f64::consts::SQRT_2 * erfc_inv(chance), freedom);
                let tail = 2.0 * StudentsT::new(0.0, 1.0, freedom).unwrap().sf(quantile);
                assert!((tail / chance - 1.0).abs() < 0.15, "{tail} for {chance} at {freedom}");
            }
        }
    }
}
