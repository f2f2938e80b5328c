//! Chooses the sine waves that describe a long season.

use std::f64::consts::TAU;

/// Slow waves are always kept: next to a wandering level they are hard to detect, yet they matter most.
const ALWAYS: usize = 3;
const MOST: usize = 26;
const HIGHEST: usize = 1000;

/// The slowest harmonics of `season`, and those that stand out in the periodogram of the series' changes.
pub(super) fn select(values: &[f64], season: usize) -> Vec<usize> {
    let changes = || {
        let all = values.windows(2).enumerate().map(|(step, pair)| (step % season, pair[1] - pair[0]));
        all.filter(|(_, change)| change.is_finite())
    };
    let (mut means, mut counts) = (vec![0.0; season], vec![0.0_f64; season]);
    for (phase, change) in changes() {
        crate::interrupt::checkpoint();
        counts[phase] += 1.0;
        means[phase] += (change - means[phase]) / counts[phase];
    }
    let residuals: Vec<f64> = changes().map(|(phase, change)| change - means[phase]).collect();
    let freedom = counts.iter().map(|count| (count - 1.0).max(0.0)).sum::<f64>().max(1.0);
    let variance = residuals.iter().map(|residual| residual * residual).sum::<f64>() / freedom;
    let covariance = residuals.windows(2).map(|pair| pair[0] * pair[1]).sum::<f64>() / freedom;
    // The level's part of the spectrum is a small difference of estimates, so it is taken on the high side.
    let level_power = (variance + 2.0 * covariance).max(0.0) + variance / freedom.sqrt() + f64::MIN_POSITIVE;
    let noise_power = (-2.0 * covariance).max(0.0);
    let mean_variance: f64 = counts.iter().filter(|&&count| count > 0.0).map(|count| 1.0 / count).sum();

    let waves: Vec<(f64, f64)> = (0..season).map(|phase| (TAU * phase as f64 / season as f64).sin_cos()).collect();
    let strength = |harmonic: usize| {
        let (sine, cosine) = means.iter().enumerate().fold((0.0, 0.0), |sums, (phase, mean)| {
            let wave = waves[harmonic * phase % season];
            (sums.0 + mean * wave.0, sums.1 + mean * wave.1)
        });
        (sine * sine + cosine * cosine) / mean_variance / (level_power + noise_power * (1.0 - waves[harmonic].1))
    };
    // Under noise a strength is exponential, so about one series in three gets a needless harmonic.
    let highest = (season / 2).min(HIGHEST);
    let threshold = (3.0 * highest as f64).ln();
    let mut strong: Vec<(f64, usize)> = (ALWAYS + 1..=highest).map(|harmonic| (strength(harmonic), harmonic)).collect();
    strong.retain(|&(strength, _)| strength > threshold);
    strong.sort_by(|a, b| b.0.total_cmp(&a.0));
    (1..=ALWAYS).chain(strong.into_iter().map(|(_, harmonic)| harmonic)).take(MOST).collect()
}
