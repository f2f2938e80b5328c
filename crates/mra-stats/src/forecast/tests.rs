use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;

const PATTERN: [f64; 7] = [3.0, -1.0, 0.0, 8.0, -4.0, 2.0, 0.0];

/// Noise on a weekly pattern, and a level whose moves are `drift` times as large.
fn weekly(rng: &mut StdRng, length: usize, drift: f64) -> Vec<f64> {
    let mut noise = || (0..12).map(|_| rng.random::<f64>() - 0.5).sum::<f64>();
    let mut level = 0.0;
    let next = |step: usize| {
        level += drift * noise();
        level + PATTERN[step % 7] + noise()
    };
    (0..length).map(next).collect()
}

#[test]
fn clean_series_are_continued_exactly_across_gaps() {
    for (slope, amplitude, season) in [(0.0, 0.0, 1), (-2.0, 0.0, 1), (2.0, 0.0, 7), (0.0, 1.0, 7), (0.5, 1.0, 7)] {
        let truth = |step: usize| 20.0 + slope * step as f64 + amplitude * PATTERN[step % 7];
        for (length, gaps) in [(14, &[][..]), (60, &[]), (60, &[0, 3, 20, 21, 58, 59])] {
            let values: Vec<f64> = (0..length).map(|i| if gaps.contains(&i) { f64::NAN } else { truth(i) }).collect();
            let found = forecast(&values, 30, season, 0.95).unwrap();
            for (step, bounds) in (length..).zip(found.lower.iter().zip(&found.upper)) {
                let error = (bounds.0 - truth(step)).abs().max((bounds.1 - truth(step)).abs());
                assert!(error < 1e-6, "{error} with slope {slope}, season {season}, length {length}");
            }
        }
    }
}

#[test]
fn intervals_cover_about_their_level() {
    let rng = &mut StdRng::seed_from_u64(1);
    for drift in [0.0, 0.3, 3.0] {
        let mut covered = 0;
        for _ in 0..200 {
            let values = weekly(rng, 160, drift);
            let found = forecast(&values[..150], 10, 7, 0.95).unwrap();
            covered += (0..10).filter(|&i| (found.lower[i]..found.upper[i]).contains(&values[150 + i])).count();
        }
        assert!((1840..1970).contains(&covered), "{covered} of 2000 at drift {drift}");
    }
}

#[test]
fn offset_scale_and_horizon_do_not_change_the_forecast() {
    let values = weekly(&mut StdRng::seed_from_u64(2), 100, 0.3);
    let plain = forecast(&values, 100_000, 7, 0.95).unwrap();
    for (offset, scale) in [(1e12, 1.0), (0.0, 1e200), (0.0, 1e-200)] {
        let moved: Vec<f64> = values.iter().map(|value| value * scale + offset).collect();
        let found = forecast(&moved, 7, 7, 0.95).unwrap();
        assert!(
            found.upper.iter().zip(&plain.upper).all(|(moved, plain)| ((moved - offset) / scale - plain).abs() < 0.01)
        );
    }
}

#[test]
fn odd_input_gives_ordered_intervals_or_a_reason() {
    assert_eq!(forecast(&[1.0, 2.0, f64::NAN, 3.0], 1, 1, 0.95), Err(Skip::TooFewPoints));
    let rng = &mut StdRng::seed_from_u64(3);
    let odd = [1.0, f64::NAN, 2.5, f64::INFINITY, 0.0, 1e-300, -1e12, 1e150, f64::MAX, f64::MIN];
    for _ in 0..3000 {
        let (length, kinds) = (rng.random_range(0..70), rng.random_range(1..=odd.len()));
        let values: Vec<f64> = (0..length).map(|_| odd[rng.random_range(0..kinds)]).collect();
        let season = [0, 1, 2, 7, 24, usize::MAX][rng.random_range(0..6)];
        match forecast(&values, rng.random_range(0..9), season, 0.9) {
            Ok(found) => {
                assert!((0..found.mean.len()).all(|i| (found.lower[i]..=found.upper[i]).contains(&found.mean[i])))
            }
            Err(why) => assert!(why == Skip::TooFewPoints || kinds > 7, "{why:?} for {values:?}"),
        }
    }
}
