use super::*;
use crate::known::samples::{counts, extremes, noise, plus, walk, with_gaps};

fn indices(values: &[f64]) -> Vec<usize> {
    find(values).iter().map(|change| change.index).collect()
}

fn series(length: usize, value: impl Fn(usize) -> f64) -> Vec<f64> {
    (0..length).map(value).collect()
}

#[test]
fn short_flat_and_straight_series_have_none() {
    let line = |offset: f64| with_gaps(1, series(500, |t| offset + 0.1 * t as f64), 0.3);
    for values in [vec![], vec![f64::NAN; 40], vec![0.0, 0.0, 9.0, 9.0], vec![0.1; 40], line(0.0), line(1e12)] {
        assert_eq!(find(&values), []);
    }
}

#[test]
fn noise_free_steps_are_exact() {
    for at in 3..=37 {
        for (offset, size) in [(0.0, 1.0), (1e12, -2.0), (0.0, 1e300), (0.0, 1e-300)] {
            let (before_mean, after_mean) = (offset, offset + size);
            let found = find(&series(40, |t| if t < at { before_mean } else { after_mean }));
            assert_eq!(
                found,
                [ChangePoint { index: at, before_mean, after_mean, before_slope: 0.0, after_slope: 0.0 }]
            );
        }
    }
    assert_eq!(indices(&series(100, |t| (t / 20) as f64)), [20, 40, 60, 80]);
    assert_eq!(indices(&series(90, |t| [0.0, 1000.0, 1001.0][t / 30])), [30, 60]);
    assert_eq!(indices(&series(40, |t| if (18..23).contains(&t) { f64::NAN } else { (t / 20) as f64 })), [23]);
}

#[test]
fn a_corner_is_a_change_of_slope() {
    for at in 10..90 {
        let found = find(&series(100, |t| if t < at { t as f64 } else { 3.0 * at as f64 - 2.0 * t as f64 }));
        let [change] = found[..] else { panic!("{found:?} for {at}") };
        assert_eq!(change.index, at);
        assert!((change.before_slope - 1.0).abs() < 1e-9 && (change.after_slope + 2.0).abs() < 1e-9);
    }
}

#[test]
fn noise_spikes_and_small_counts_rarely_have_one() {
    for length in [12, 40, 200] {
        let spiky = |seed| plus(noise(seed, length), |t| 0.2 * t as f64 + if t % 39 == 0 { 50.0 } else { 0.0 });
        for series in
            [&spiky as &dyn Fn(u64) -> Vec<f64>, &|seed| noise(seed, length), &|seed| counts(seed, length, 0.3)]
        {
            let alarms = (0..300).filter(|&seed| !find(&series(seed)).is_empty()).count();
            assert!(alarms <= 15, "{alarms} at length {length}");
        }
    }
}

#[test]
fn noisy_steps_are_found() {
    let is_right = |seed: &u64| {
        let found = indices(&plus(noise(*seed, 200), |t| 3.0 * f64::from((70..131).contains(&t))));
        matches!(found[..], [68..=72, 129..=133])
    };
    assert!((0..100).filter(is_right).count() >= 92);
}

#[test]
fn frequent_steps_are_told_from_a_random_walk() {
    let steps = |seed| find(&plus(noise(seed, 200), |t| 4.0 * (t / 20 % 2) as f64)).len();
    assert!((0..50).filter(|&seed| steps(seed) == 9).count() >= 40);
    assert!((0..100).map(|seed| find(&walk(seed, 200)).len()).sum::<usize>() <= 100);
}

#[test]
fn extreme_input_is_survived() {
    for values in (0..2000).map(extremes) {
        let found = indices(&values);
        assert!(found.is_sorted() && found.iter().all(|&index| values[index].is_finite()));
    }
}
