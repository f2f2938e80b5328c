use rand::prelude::*;

use super::*;

#[test]
fn whole_merged_and_removed_moments_equal_their_definitions_beside_any_mean() {
    let mut rng = StdRng::seed_from_u64(1);
    for round in 0..200 {
        let (variables, offset) = (1 + round % 4, if round % 3 == 0 { 1e12 } else { 0.0 });
        let small: Vec<Vec<f64>> =
            (0..variables).map(|_| (0..20).map(|_| f64::from(rng.random_range(-5..50))).collect()).collect();
        let weights: Vec<f64> = (0..variables).map(|_| rng.random_range(-2.0..2.0)).collect();
        let of = |rows: std::ops::Range<usize>| {
            let columns: Vec<Vec<f64>> =
                small.iter().map(|column| column[rows.clone()].iter().map(|x| x + offset).collect()).collect();
            Moments::of_columns(&Vec::from_iter(columns.iter().map(Vec::as_slice)))
        };
        let cut = rng.random_range(0..15);
        let (merged, rest) = (of(0..cut).merged(&of(cut..20)).unwrap(), of(0..20).without(&of(0..cut)).unwrap());
        for (found, start) in [(of(0..20), 0), (merged, 0), (rest, cut)] {
            let sums: Vec<f64> =
                (start..20).map(|row| (0..variables).map(|at| weights[at] * small[at][row]).sum()).collect();
            let mean = sums.iter().sum::<f64>() / sums.len() as f64;
            for order in 2..=4 {
                let expected = sums.iter().map(|sum| (sum - mean).powi(order)).sum::<f64>() / sums.len() as f64;
                assert!((found.central(&weights, order as usize) - expected).abs() < 1e-9 * 100_f64.powi(order));
            }
        }
    }
}

#[test]
fn an_outlier_that_comes_first_costs_no_digits() {
    let usual = Vec::from_iter((0..20_000).map(|row| f64::from(row * 37 % 101) / 10.0));
    let (all, expected) = ([&[3e7][..], &usual].concat(), Moments::of_columns(&[&usual]).central(&[1.0], 2));
    let mut unrolled = vec![0.0; Shape::of(1, 4).width()];
    all.iter().for_each(|&value| add_row::<1, 5>(Shape::of(1, 4), &mut unrolled, [value]));
    for whole in [Moments::of_columns(&[&all]), Moments::new(Shape::of(1, 4), unrolled)] {
        let rest = whole.without(&Moments::of_columns(&[&all[..1]])).unwrap();
        assert!((rest.central(&[1.0], 2) / expected - 1.0).abs() < 1e-3);
    }
}

#[test]
fn a_constant_rest_has_no_spread() {
    let [whole, part] = [&[0.7, 31.4, 0.1, 0.1, 0.1][..], &[0.7, 31.4]].map(|values| Moments::of_columns(&[values]));
    assert_eq!(whole.without(&part).unwrap().central(&[1.0], 2), 0.0);
}

/// Two ratios, each of a total of values near `level` and their count, with the totals that they would have at level 0.
fn totals_near(level: f64, rng: &mut StdRng) -> [Vec<Vec<f64>>; 2] {
    let (mut near_zero, mut near_level) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        // Sizes that only grow make each line fit later rows badly.
        let grows = rng.random_bool(0.3);
        let counts =
            Vec::from_iter((0..150).map(|at| f64::from(if grows { 1 + at * at } else { rng.random_range(1..9) })));
        let small = Vec::from_iter(counts.iter().map(|_| f64::from(rng.random_range(-50..50))));
        near_level
            .extend([small.iter().zip(&counts).map(|(small, count)| small + level * count).collect(), counts.clone()]);
        near_zero.extend([small, counts]);
    }
    [near_zero, near_level]
}

#[test]
fn the_residuals_of_ratios_keep_their_digits_at_any_level() {
    let (mut rng, shape) = (StdRng::seed_from_u64(2), Shape::of(4, 4));
    for round in 0..60 {
        let level = [0.0, 1e4, -1e8][round % 3];
        let [near_zero, columns] = totals_near(level, &mut rng);
        let of = |rows: std::ops::Range<usize>| {
            Moments::of_columns(&Vec::from_iter(columns.iter().map(|column| &column[rows.clone()])))
        };
        let mut unrolled = vec![0.0; shape.width()];
        (0..150).for_each(|row| add_row::<4, 70>(shape, &mut unrolled, std::array::from_fn(|at| columns[at][row])));
        let cut = rng.random_range(1..100);
        let (merged, rest) = (of(0..cut).merged(&of(cut..150)).unwrap(), of(0..150).without(&of(0..cut)).unwrap());
        for (found, start) in [(of(0..150), 0), (Moments::new(shape, unrolled), 0), (merged, 0), (rest, cut)] {
            let sums = Vec::from_iter((start..150).map(|row| near_zero[0][row] - 0.5 * near_zero[2][row]));
            let mean = sums.iter().sum::<f64>() / sums.len() as f64;
            for order in 2..=4 {
                let expected = sums.iter().map(|sum| (sum - mean).powi(order)).sum::<f64>() / sums.len() as f64;
                let error = found.central(&[1.0, -level, -0.5, 0.5 * level], order as usize) - expected;
                assert!(error.abs() < 1e-4 * 30_f64.powi(order), "round {round}, order {order}: {error} of {expected}");
            }
        }
    }
}

#[test]
fn a_tiny_first_denominator_costs_no_digits() {
    let (x, y) = ([1.0, 5.0, 2.0, 7.0, 3.0, 6.0], [0.0, 1e-12, 4.0, 1.0, 9.0, 2.0]);
    let expected = Moments::of_columns(&[&x]).central(&[1.0], 4);
    assert!((Moments::of_columns(&[&x, &y]).central(&[1.0], 4) / expected - 1.0).abs() < 1e-12);
}
