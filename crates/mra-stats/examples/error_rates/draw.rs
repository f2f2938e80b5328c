//! Seeded random numbers of the kinds that business data has.

use rand::prelude::*;

pub fn normal(rng: &mut StdRng) -> f64 {
    (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (std::f64::consts::TAU * rng.random::<f64>()).cos()
}

pub fn chance(rng: &mut StdRng, rate: f64) -> f64 {
    f64::from(rng.random_bool(rate))
}

/// A purchase with this probability, of a log-normal amount.
pub fn spend(rng: &mut StdRng, rate: f64, spread: f64) -> f64 {
    if rng.random_bool(rate) { (3.5 + spread * normal(rng)).exp() } else { 0.0 }
}

/// A series in which each point keeps `rho` of the one before, plus a weekly pattern of this `height`.
pub fn series(rng: &mut StdRng, length: usize, rho: f64, height: f64) -> Vec<f64> {
    let (week, mut level): ([f64; 7], _) = (std::array::from_fn(|_| height * normal(rng)), 0.0);
    let next = |day: usize| {
        level = rho * level + normal(rng);
        level + week[day % 7]
    };
    (0..length).map(next).collect()
}

pub fn poisson(rng: &mut StdRng, mean: f64) -> f64 {
    let mut waited = 0.0;
    (0..)
        .take_while(|_| {
            waited -= (1.0 - rng.random::<f64>()).ln();
            waited < mean
        })
        .count() as f64
}
