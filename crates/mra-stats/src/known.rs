//! The known points of a series with gaps, in units in which arithmetic is safe.

/// Keeps sums of squares finite.
const LARGEST: f64 = 1e100;

/// The finite points of a series, centred on their median and scaled by a typical distance from it.
pub(crate) struct Known {
    /// The index of each point in the series.
    pub steps: Vec<usize>,
    /// The centred and scaled values.
    pub values: Vec<f64>,
    /// Differences between `values` below this may be rounding errors.
    pub resolution: f64,
    centre: f64,
    half_unit: f64,
}

impl Known {
    /// `None` unless two of the finite values differ.
    pub fn varying(series: &[f64]) -> Option<Self> {
        let (steps, mut values): (Vec<usize>, Vec<f64>) =
            series.iter().copied().enumerate().filter(|(_, value)| value.is_finite()).unzip();
        let centre = quantile(&mut values.clone(), 0.5);
        // Halves, because the difference of two finite numbers can overflow.
        values.iter_mut().for_each(|value| *value = *value / 2.0 - centre / 2.0);
        let mut distances: Vec<f64> = values.iter().map(|value| value.abs()).filter(|&size| size > 0.0).collect();
        if distances.is_empty() {
            return None;
        }
        let half_unit = quantile(&mut distances, 0.5);
        values.iter_mut().for_each(|value| *value = (*value / half_unit).clamp(-LARGEST, LARGEST));
        let resolution = f64::EPSILON * (centre / half_unit).abs() + 1e-11;
        Some(Self { steps, values, resolution, centre, half_unit })
    }

    /// A scaled value in the series' own units.
    pub fn level(&self, value: f64) -> f64 {
        (self.centre / 2.0 + value * self.half_unit) * 2.0
    }

    /// A difference of scaled values in the series' own units.
    pub fn distance(&self, difference: f64) -> f64 {
        difference * self.half_unit * 2.0
    }
}

/// The element a `share` of the way up the sorted values, rounding down; 0 of none. Reorders them.
pub(crate) fn quantile(values: &mut [f64], share: f64) -> f64 {
    let Some(last) = values.len().checked_sub(1) else { return 0.0 };
    *values.select_nth_unstable_by((last as f64 * share) as usize, f64::total_cmp).1
}

/// The median; 0 of none. Reorders the values.
pub(crate) fn median(values: &mut [f64]) -> f64 {
    let count = values.len();
    if count == 0 {
        return 0.0;
    }
    let (below, &mut middle, _) = values.select_nth_unstable_by(count / 2, f64::total_cmp);
    if count % 2 == 1 { middle } else { middle.midpoint(below.iter().copied().fold(f64::MIN, f64::max)) }
}

/// The median slope between points `lag` apart, which spikes do not move.
pub(crate) fn median_slope(steps: &[usize], values: &[f64], lag: usize) -> f64 {
    let slope = |i: usize| (values[i] - values[i - lag]) / (steps[i] - steps[i - lag]) as f64;
    median(&mut (lag..values.len()).map(slope).collect::<Vec<_>>())
}

/// The median of the five points around each one (the nearest five, at the ends).
pub(crate) fn medians_of_five(values: &[f64]) -> Vec<f64> {
    let middle = |i: usize| match values[i.saturating_sub(2).min(values.len().saturating_sub(5))..] {
        [a, b, c, d, e, ..] => {
            let (low, high) = (a.min(b).max(c.min(d)), a.max(b).min(c.max(d)));
            e.max(low.min(high)).min(low.max(high))
        }
        _ => values[i],
    };
    (0..values.len()).map(middle).collect()
}

/// Seeded series for the tests of the modules that use this one.
#[cfg(test)]
pub(crate) mod samples {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    pub fn uniform(seed: u64) -> impl Iterator<Item = f64> {
        StdRng::seed_from_u64(seed).random_iter()
    }

    pub fn noise(seed: u64, length: usize) -> Vec<f64> {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut normal =
            || (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (std::f64::consts::TAU * rng.random::<f64>()).cos();
        (0..length).map(|_| normal()).collect()
    }

    pub fn plus(values: Vec<f64>, signal: impl Fn(usize) -> f64) -> Vec<f64> {
        values.into_iter().enumerate().map(|(step, value)| value + signal(step)).collect()
    }

    pub fn walk(seed: u64, length: usize) -> Vec<f64> {
        let mut values = noise(seed, length);
        (1..length).for_each(|step| values[step] += values[step - 1]);
        values
    }

    pub fn counts(seed: u64, length: usize, mean: f64) -> Vec<f64> {
        let mut waits = uniform(seed).map(|draw| -(1.0 - draw).ln());
        let mut count = || {
            let mut left = mean;
            let in_time = |wait: &f64| {
                left -= wait;
                left > 0.0
            };
            waits.by_ref().take_while(in_time).count() as f64
        };
        (0..length).map(|_| count()).collect()
    }

    pub fn with_gaps(seed: u64, values: Vec<f64>, share: f64) -> Vec<f64> {
        values
            .into_iter()
            .zip(uniform(!seed))
            .map(|(value, draw)| if draw < share { f64::NAN } else { value })
            .collect()
    }

    /// Up to 60 values drawn from a few of the extremes of `f64`.
    pub fn extremes(seed: u64) -> Vec<f64> {
        let pool = [0.0, f64::NAN, 1.0, f64::MAX, f64::MIN, 5e-324, f64::INFINITY, -1e-300, 1e150, 0.1];
        let mut rng = StdRng::seed_from_u64(seed);
        let (first, kinds) = (rng.random_range(0..10), rng.random_range(1..=10));
        (0..rng.random_range(0..60)).map(|_| pool[(first + rng.random_range(0..kinds)) % 10]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_agree_with_sorting() {
        let values = samples::noise(1, 500);
        for (window, found) in values.windows(5).zip(&medians_of_five(&values)[2..]) {
            let mut sorted = window.to_vec();
            sorted.sort_by(f64::total_cmp);
            assert_eq!((*found, median(&mut window.to_vec())), (sorted[2], sorted[2]));
        }
        assert_eq!(median(&mut [4.0, 1.0, 2.0, 9.0]), 3.0);
    }

    #[test]
    fn scaling_is_undone() {
        let known = Known::varying(&[1e12, f64::NAN, 1e12 + 4.0, 1e12 + 6.0]).unwrap();
        assert_eq!(known.steps, [0, 2, 3]);
        assert_eq!((known.level(known.values[0]), known.distance(known.values[2])), (1e12, 2.0));
    }
}
