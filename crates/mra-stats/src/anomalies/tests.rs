use super::*;
use crate::known::samples::{counts, extremes, noise, plus, with_gaps};

const WEEK: [f64; 7] = [1.0, 2.0, 2.0, 1.5, 6.0, -4.0, -8.0];

fn flagged(values: &[f64], season: usize, alpha: f64) -> Vec<usize> {
    let found = detect(values, season, alpha).map(|found| found.is_anomaly).unwrap_or_default();
    (0..found.len()).filter(|&step| found[step]).collect()
}

fn weekly(seed: u64, length: usize) -> Vec<f64> {
    plus(noise(seed, length), |t| WEEK[t % 7] + 0.3 * t as f64)
}

#[test]
fn alpha_is_the_chance_of_any_flag() {
    for length in [15, 42, 150] {
        let plain = (0..800).filter(|&seed| !flagged(&noise(seed, length), 1, 0.05).is_empty()).count();
        let gappy = |seed| with_gaps(seed, weekly(seed, length + 20), 0.15);
        let seasonal = (0..800).filter(|&seed| !flagged(&gappy(seed), 7, 0.05).is_empty()).count();
        assert!((20..=65).contains(&plain) && (20..=65).contains(&seasonal), "{plain}, {seasonal} at {length}");
    }
}

#[test]
fn spikes_are_found_at_the_ends_and_together_at_any_offset_and_scale() {
    let spikes = [0, 30, 31, 32, 37, 70, 138, 139];
    for (seed, (offset, scale)) in (0..40).zip([(0.0, 1.0), (1e12, 1.0), (0.0, -1e300), (0.0, 1e-300)].iter().cycle()) {
        let size = |t| if t == 70 { 1e6 } else { 12.0 * f64::from(spikes.contains(&t)) };
        let values: Vec<f64> = plus(weekly(seed, 140), size).iter().map(|value| value * scale + offset).collect();
        assert_eq!(flagged(&values, 7, 0.001), spikes, "seed {seed}");
    }
}

#[test]
fn a_curve_has_no_flag_and_a_new_level_one_at_its_start() {
    type Signal = fn(usize) -> f64;
    let signals: [(Signal, &[usize]); 2] =
        [(|t| 20.0 * (t as f64 / 30.0).sin(), &[]), (|t| if t >= 80 { 30.0 } else { 0.0 }, &[80])];
    for (signal, wanted) in signals {
        let wrong = (0..100).filter(|&seed| flagged(&plus(weekly(seed, 200), signal), 7, 0.01) != wanted).count();
        assert!(wrong <= 6, "{wrong}");
    }
}

#[test]
fn without_noise_only_the_odd_point_is_flagged() {
    type Shape = fn(usize) -> f64;
    let shapes: [(usize, Shape); 4] = [
        (1, |_| 1.0),
        (1, |t| 5.0 + 0.1 * t as f64),
        (5, |t| (100 + t * 7 % 5) as f64),
        (7, |t| WEEK[t % 7] + 0.7 * t as f64),
    ];
    for (season, shape) in shapes {
        for odd in 0..60 {
            let mut values: Vec<f64> = (0..60).map(shape).collect();
            assert_eq!(flagged(&values, season, 0.01), [0; 0]);
            values[odd] = 0.0;
            assert_eq!(flagged(&values, season, 0.01), [odd], "season {season}");
            values[(odd + 9) % 60] = f64::NAN;
            assert_eq!(flagged(&values, season, 0.01), [odd], "season {season} with a gap");
        }
    }
}

#[test]
fn small_counts_are_not_flooded_and_still_show_a_burst() {
    for mean in [0.005, 0.05, 0.2, 1.0, 5.0] {
        let alarms = (0..200).filter(|&seed| !flagged(&counts(seed, 180, mean), 1, 0.01).is_empty()).count();
        assert!(alarms <= 8, "{alarms} at a mean of {mean}");
        assert_eq!(flagged(&plus(counts(1, 180, mean), |t| 25.0 * f64::from(t == 50)), 1, 0.01), [50]);
    }
}

#[test]
fn gaps_have_a_band_and_no_score() {
    let mut values = weekly(1, 70);
    (values[0], values[33]) = (f64::NAN, f64::INFINITY);
    let found = detect(&values, 7, 0.01).unwrap();
    for gap in [0, 33] {
        assert!((found.expected[gap] - WEEK[gap % 7] - 0.3 * gap as f64).abs() < 1.5);
        assert!(found.lower[gap] < found.upper[gap] && found.score[gap].is_nan() && !found.is_anomaly[gap]);
    }
}

#[test]
fn what_cannot_be_estimated_is_skipped() {
    assert_eq!(detect(&[], 1, 0.01), Err(Skip::TooFewPoints));
    assert_eq!(detect(&[f64::NAN; 30], 1, 0.01), Err(Skip::TooFewPoints));
    assert_eq!(detect(&[0.1; 30], 7, 0.01), Err(Skip::Flat));
    assert_eq!(detect(&noise(1, 20), 7, 0.01), detect(&noise(1, 20), 1, 0.01));
}

#[test]
fn flags_match_the_bounds_on_extreme_input() {
    for seed in 0..3000 {
        let (values, season) = (extremes(seed), [0, 1, 2, 7, usize::MAX][seed as usize % 5]);
        let Ok(found) = detect(&values, season, [0.01, 0.0, 1.0][seed as usize % 3]) else { continue };
        for (step, value) in values.iter().enumerate().filter(|(_, value)| value.is_finite()) {
            assert_eq!(found.is_anomaly[step], !(found.lower[step]..=found.upper[step]).contains(value), "{seed}");
        }
    }
}
