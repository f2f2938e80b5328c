use rand::{Rng, SeedableRng, rngs::StdRng};

use super::filter::{Filter, Motion};
use super::*;

fn normal(rng: &mut StdRng) -> f64 {
    (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (std::f64::consts::TAU * rng.random::<f64>()).cos()
}

/// Unit noise on a weekly pattern, and a level whose moves have the deviation `drift`.
fn weekly(rng: &mut StdRng, length: usize, drift: f64) -> Vec<f64> {
    let pattern: Vec<f64> = (0..7).map(|_| 4.0 * normal(rng)).collect();
    let mut level = 100.0;
    let next = |step: usize| {
        level += drift * normal(rng);
        level + pattern[step % 7] + normal(rng)
    };
    (0..length).map(next).collect()
}

fn is_outside(found: &Pointwise, values: &[f64], step: usize) -> bool {
    values[step] < found.lower[step] || values[step] > found.upper[step]
}

/// Eliminates the first `count` variables of a symmetric matrix, and returns the log of their determinant.
fn eliminate(matrix: &mut Vec<Vec<f64>>, count: usize) -> f64 {
    let eliminate_first = |_| {
        let top = matrix.remove(0);
        for row in matrix.iter_mut() {
            let factor = row.remove(0) / top[0];
            row.iter_mut().zip(&top[1..]).for_each(|(cell, above)| *cell -= factor * above);
        }
        top[0].abs().ln()
    };
    (0..count).map(eliminate_first).sum()
}

#[test]
fn the_filter_is_generalized_least_squares() {
    let rng = &mut StdRng::seed_from_u64(1);
    // The columns are an intercept, two regressors and the series. The last row is the target, a mean of steps.
    let steps: Vec<usize> = (0..30).filter(|step| step % 7 != 3).chain([34]).collect();
    let mut data: Vec<[f64; 4]> = steps.iter().map(|_| [1.0, normal(rng), normal(rng), normal(rng)]).collect();
    let count = steps.len() - 1;
    data[count][3] = 0.0;
    let motions = [(1.0, 0.0), (1.0, 0.05), (1.0, 4.0), (0.5, 1.0), (0.8, 16.0)];
    let targets: [&[bool]; 2] = [&[true], &[false, true, true, false, true]];
    let cases = motions.into_iter().flat_map(|motion| targets.map(|included| (motion, included)));
    let likelihood_gaps = cases.map(|((persistence, ratio), included)| {
        let motion = Motion { persistence, ratio };
        let mut filter = Filter::new(motion, 2, f64::INFINITY);
        for step in 0..30 {
            match steps.binary_search(&step) {
                Ok(index) => filter.observe(&data[index][1..3], data[index][3]),
                Err(_) => filter.skip(),
            }
        }
        let (mean, variance) = filter.predict(&Target { row: &data[count][1..3], ahead: 4, included }, 0).unwrap();

        let covariance = |s: usize, t: usize| {
            let stationary = || persistence.powi(s.abs_diff(t) as i32) / (1.0 - persistence * persistence);
            f64::from(s == t) + ratio * if motion.reverts() { stationary() } else { s.min(t) as f64 }
        };
        let mut spans: Vec<Vec<usize>> = steps.iter().map(|&step| vec![step]).collect();
        spans[count] = (0..included.len()).filter(|&i| included[i]).map(|i| steps[count] + i).collect();

        // The covariance bordered by the columns, in the order: observations, regressors, series, target.
        let order: Vec<_> = (0..count).map(Ok).chain((0..4).map(Err)).chain([Ok(count)]).collect();
        let cell = |a: Result<usize, usize>, b: Result<usize, usize>| match (a, b) {
            (Ok(i), Ok(j)) => {
                let pairs = spans[i].iter().flat_map(|&s| spans[j].iter().map(move |&t| covariance(s, t)));
                pairs.sum::<f64>() / (spans[i].len() * spans[j].len()) as f64
            }
            (Ok(point), Err(column)) | (Err(column), Ok(point)) => data[point][column],
            (Err(_), Err(_)) => 0.0,
        };
        let mut dense = order.iter().map(|&a| order.iter().map(|&b| cell(a, b)).collect()).collect();
        let log_determinant = eliminate(&mut dense, count + 3);
        for (fast, naive) in [(filter.squared_errors, -dense[0][0]), (mean, -dense[0][1]), (variance, dense[1][1])] {
            assert!((fast - naive).abs() < 1e-9, "{fast} is not {naive} for {motion:?}");
        }
        filter.log_variances - log_determinant
    });
    let likelihood_gaps: Vec<f64> = likelihood_gaps.collect();
    assert!(likelihood_gaps.iter().all(|gap| (gap - likelihood_gaps[0]).abs() < 1e-8), "{likelihood_gaps:?}");
}

#[test]
fn false_alarms_are_near_their_nominal_rate() {
    let rng = &mut StdRng::seed_from_u64(2);
    for drift in [0.0, 0.3, 3.0] {
        let (mut significant, mut outside) = (0, 0);
        for _ in 0..400 {
            let values = weekly(rng, 140, drift);
            let found = summary(&values, &[], 119, 7, 0.95).unwrap();
            assert_eq!(found.p_value < 0.05, found.lower > 0.0 || found.upper < 0.0);
            significant += usize::from(found.p_value < 0.05);
            let found = pointwise(&values[..60], &[], None, 7, 0.95).unwrap();
            outside += (20..60).filter(|&step| is_outside(&found, &values, step)).count();
        }
        assert!((5..=40).contains(&significant), "{significant} of 400 at drift {drift}");
        assert!((600..1000).contains(&outside), "{outside} of 16000 at drift {drift}");
    }
}

#[test]
fn autocorrelated_noise_is_not_taken_for_drift() {
    let rng = &mut StdRng::seed_from_u64(8);
    for persistence in [0.5, 0.8] {
        let (mut significant, mut width, mut squares) = (0, 0.0, 0.0);
        for _ in 0..400 {
            let mut noise = 0.0;
            let next = |_| {
                noise = persistence * noise + normal(rng);
                noise
            };
            let found = summary(&(0..140).map(next).collect::<Vec<_>>(), &[], 119, 7, 0.95).unwrap();
            significant += usize::from(found.p_value < 0.05);
            width += (found.upper - found.lower) / 400.0;
            squares += found.effect.powi(2) / 400.0;
        }
        assert!((8..=36).contains(&significant), "{significant} of 400 at persistence {persistence}");
        // A 95% interval needs about four times the deviation of the effects.
        assert!(width < 5.5 * squares.sqrt(), "{width} for {} at persistence {persistence}", squares.sqrt());
    }
}

#[test]
fn an_effect_is_recovered_at_any_offset_and_scale() {
    let mut values = weekly(&mut StdRng::seed_from_u64(3), 140, 0.0);
    values[119..].iter_mut().for_each(|value| *value += 5.0);
    (values[0], values[50], values[130]) = (f64::NAN, f64::INFINITY, f64::NAN);
    let plain = summary(&values, &[], 119, 7, 0.95).unwrap();
    assert!(plain.lower < 5.0 && 5.0 < plain.upper && plain.p_value < 1e-6, "{plain:?}");
    let expected = pointwise(&values, &[], Some(119), 7, 0.95).unwrap().expected;
    let total: f64 = (119..140).filter(|&step| step != 130).map(|step| values[step] - expected[step]).sum();
    assert!((total - plain.cumulative_effect).abs() < 1e-8);
    for (offset, scale) in [(1e12, 1.0), (0.0, 1e200), (0.0, 1e-200)] {
        let moved: Vec<f64> = values.iter().map(|value| value * scale + offset).collect();
        let found = summary(&moved, &[], 119, 7, 0.95).unwrap();
        assert!((found.lower / scale - plain.lower).abs() < 1e-3, "{found:?}");
    }
}

#[test]
fn redundant_controls_change_nothing() {
    let rng = &mut StdRng::seed_from_u64(4);
    let control = weekly(rng, 100, 3.0);
    let values: Vec<f64> = control.iter().map(|value| 2.0 * value + normal(rng)).collect();
    let copy: Vec<f64> = control.iter().map(|value| 3.0 - 0.7 * value).collect();
    let alone = summary(&values, &[&control], 70, 7, 0.95).unwrap();
    let padded = summary(&values, &[&[1.0; 100], &control, &copy, &[f64::NAN; 100]], 70, 7, 0.95).unwrap();
    assert!(alone.upper - alone.lower < 4.0, "{alone:?}");
    assert!((alone.upper - padded.upper).abs() < 1e-4, "{alone:?} {padded:?}");
}

#[test]
fn a_spike_hides_no_later_one_and_a_shift_is_followed() {
    for first_spike in [0, 2, 9, 16, 40] {
        let mut values = weekly(&mut StdRng::seed_from_u64(5), 120, 0.0);
        values[first_spike] += 1000.0;
        values[60] += 10.0;
        values[80..].iter_mut().for_each(|value| *value += 50.0);
        let found = pointwise(&values, &[], None, 7, 0.95).unwrap();
        assert!(is_outside(&found, &values, 60) && is_outside(&found, &values, 80), "{first_spike}");
        assert!((61..80).chain(83..120).all(|step| (values[step] - found.expected[step]).abs() < 6.0));
    }
}

#[test]
fn a_long_season_is_learned() {
    let rng = &mut StdRng::seed_from_u64(6);
    let hour = |step: usize| 10.0 * (std::f64::consts::TAU * step as f64 / 24.0).sin() + normal(rng);
    let values: Vec<f64> = (0..600).map(hour).collect();
    let found = pointwise(&values, &[], Some(550), 168, 0.95).unwrap();
    assert!((550..600).all(|step| (values[step] - found.expected[step]).abs() < 5.0));
}

#[test]
fn noise_free_series_have_an_effect_only_if_they_change() {
    let mut values: Vec<f64> = (0..70).map(|step| 0.1 * f64::from(step % 7)).collect();
    assert!(summary(&values, &[], 56, 7, 0.95).unwrap().p_value > 0.9);
    values[60] += 0.001;
    assert!(summary(&values, &[], 56, 7, 0.95).unwrap().p_value < 1e-20);
}

#[test]
fn unusable_series_say_why() {
    let values = [1.0, 3.0, 2.0, 5.0, 4.0, f64::NAN];
    for (at, why) in
        [(0, Skip::TooFewBefore), (3, Skip::TooFewBefore), (5, Skip::NothingAfter), (9, Skip::NothingAfter)]
    {
        assert_eq!(summary(&values, &[], at, 1, 0.95), Err(why));
    }
    assert_eq!(summary(&[2.0; 20], &[], 10, 1, 0.95), Err(Skip::Flat));
    assert_eq!(pointwise(&[], &[], None, 1, 0.95), Err(Skip::TooFewPoints));
}

#[test]
fn odd_input_gives_ordered_intervals_or_a_reason() {
    let rng = &mut StdRng::seed_from_u64(7);
    let odd = [0.0, 1.0, 2.5, f64::NAN, -1e12, 1e-300, 1e150, f64::INFINITY, f64::MAX, f64::MIN];
    for _ in 0..2000 {
        let (length, kinds) = (rng.random_range(0..130), rng.random_range(1..=odd.len()));
        let [values, control] =
            [0; 2].map(|_| (0..length).map(|_| odd[rng.random_range(0..kinds)]).collect::<Vec<_>>());
        let (at, season) = (rng.random_range(0..length + 2), [0, 1, 2, 7, 54, usize::MAX][rng.random_range(0..6)]);
        if let Ok(found) = summary(&values, &[&control], at, season, 0.9) {
            assert!(found.lower <= found.upper && (0.0..=1.0).contains(&found.p_value), "{found:?}");
        }
        if let Ok(found) = pointwise(&values, &[&control], rng.random_bool(0.5).then_some(at), season, 0.9) {
            assert!(found.lower.iter().zip(&found.upper).all(|(lower, upper)| lower.is_nan() || lower <= upper));
        }
    }
}

#[test]
fn a_steady_trend_is_carried_on_with_a_narrow_interval() {
    let rng = &mut StdRng::seed_from_u64(21);
    let values = Vec::from_iter((0..90).map(|step| 0.5 * f64::from(step) + normal(rng) + f64::from(step >= 60) * 4.0));
    let found = summary(&values, &[], 60, 1, 0.95).unwrap();
    assert!(found.lower > 1.0 && found.upper < 7.0, "{found:?}");
}
