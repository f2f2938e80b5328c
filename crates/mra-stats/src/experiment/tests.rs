use rand::prelude::*;

use super::*;
use crate::moments::Moments;

fn of(values: impl IntoIterator<Item = f64>) -> Moments {
    Moments::of_columns(&[&Vec::from_iter(values)])
}

fn of_rows<const N: usize>(rows: impl IntoIterator<Item = [f64; N]>) -> Moments {
    let rows = Vec::from_iter(rows);
    let columns: [Vec<f64>; N] = std::array::from_fn(|column| rows.iter().map(|row| row[column]).collect());
    Moments::of_columns(&columns.each_ref().map(Vec::as_slice))
}

fn normal(rng: &mut StdRng) -> f64 {
    (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (std::f64::consts::TAU * rng.random::<f64>()).cos()
}

fn spend(rng: &mut StdRng, rate: f64) -> f64 {
    if rng.random_bool(rate) { (3.0 + 1.2 * normal(rng)).exp() } else { 0.0 }
}

#[test]
fn welch_agrees_with_scipy_beside_any_mean() {
    for offset in [0.0, 1e15] {
        let [test, control] =
            [&[3.0, 5.0, 4.0, 9.0][..], &[1.0, 2.0, 2.0]].map(|values| of(values.iter().map(|x| x + offset)));
        let found = Comparison::welch(&test, &control).unwrap();
        let (lower, upper) = found.interval(0.95);
        for (found, expected) in [(found.p_value(), 0.0685181490335), (lower, -0.473611299494), (upper, 7.64027796616)]
        {
            assert!((found / expected - 1.0).abs() < 1e-9, "{found} is not {expected}");
        }
    }
}

#[test]
fn no_buyer_among_forty_is_no_surprise() {
    let buyers = |price: fn(usize) -> f64| of((0..4000).map(|user| if user % 50 == 0 { price(user) } else { 0.0 }));
    for (control, method) in [(buyers(|_| 1.0), Method::Binomial), (buyers(|user| user as f64), Method::Permutation)] {
        let found = Comparison::auto(&of([0.0; 40]), &control).unwrap();
        assert!(found.method == method && found.p_value() > 0.4, "{found:?}");
    }
    let stored =
        Comparison::auto(&Moments::of_summary(40.0, 0.0, 0.0), &Moments::of_summary(4000.0, 1.0, 60.0)).unwrap();
    assert!(stored.method == Method::Pooled && stored.p_value() > 0.4);
}

#[test]
fn every_method_keeps_its_level_and_agrees_with_its_intervals() {
    let mut rng = StdRng::seed_from_u64(1);
    let draws: [fn(&mut StdRng, f64) -> f64; 3] =
        [spend, |rng, rate| f64::from(rng.random_bool(rate)), |rng, rate| 20.0 * rate + normal(rng)];
    for (draw, sizes) in draws.into_iter().flat_map(|draw| [(draw, [30, 300]), (draw, [150, 150])]) {
        let mut false_alarms = 0;
        for round in 0..2000 {
            let rates = if round < 1500 { [0.05; 2] } else { [0.15, 0.05] };
            let [test, control] = [0, 1].map(|side| of((0..sizes[side]).map(|_| draw(&mut rng, rates[side]))));
            let Ok(found) = Comparison::auto(&test, &control) else { continue };
            false_alarms += usize::from(round < 1500 && found.p_value() < 0.05);
            for (lower, upper) in
                [found.interval(0.9), found.lift_interval(0.9)].into_iter().filter(|_| found.control() != 0.0)
            {
                assert_eq!(lower > 0.0 || upper < 0.0, found.p_value() < 0.1, "{found:?}");
            }
        }
        assert!(false_alarms < 100, "{false_alarms} of 1500");
    }
}

#[test]
fn the_delta_method_rejects_at_its_stated_rate() {
    let mut rng = StdRng::seed_from_u64(2);
    let mut arm = |rows: usize| {
        of_rows((0..rows).map(|_| {
            let clicks = f64::from(rng.random_range(1..8));
            [clicks * rng.random_range(0.5..1.5), clicks]
        }))
    };
    let rejected = (0..4000).filter(|_| Comparison::welch(&arm(40), &arm(90)).unwrap().p_value() < 0.05).count();
    assert!((160..250).contains(&rejected), "{rejected} of 4000");
}

#[test]
fn a_covariate_narrows_intervals_that_still_cover() {
    let mut rng = StdRng::seed_from_u64(3);
    let (mut covered, mut width) = ([0; 2], 0.0);
    for _ in 0..1000 {
        let [test, control] = [1.0, 0.0].map(|effect| {
            of_rows((0..100).map(|_| {
                let before = 3.0 * normal(&mut rng);
                [10.0 + effect + before + normal(&mut rng), 1.0, 1e6 * before, 1.0]
            }))
        });
        let found = Comparison::auto(&test, &control).unwrap();
        let intervals = [(found.interval(0.95), 1.0), (found.lift_interval(0.95), 0.1)];
        covered = [0, 1]
            .map(|at| covered[at] + usize::from((intervals[at].0.0..intervals[at].0.1).contains(&intervals[at].1)));
        width += (intervals[0].0.1 - intervals[0].0.0) / 1000.0;
    }
    assert!(
        covered.iter().all(|count| (930..970).contains(count)) && (width - 0.56).abs() < 0.02,
        "{covered:?}, {width}"
    );
}

#[test]
fn units_in_both_a_region_and_its_rest_keep_the_level() {
    let mut rng = StdRng::seed_from_u64(4);
    let mut rejected = 0;
    for _ in 0..2000 {
        // Each unit's sum and count inside the region, and then in the population.
        let units = Vec::from_iter((0..150).map(|_| {
            let (level, rows) = (3.0 * normal(&mut rng), [rng.random_range(0..3), rng.random_range(0..5)]);
            let [inside, outside] = rows.map(|rows| (0..rows).map(|_| level + normal(&mut rng)).sum::<f64>());
            [inside, rows[0].into(), inside + outside, f64::from(rows[0] + rows[1])]
        }));
        let members = || units.iter().filter(|unit| unit[1] > 0.0);
        let whole = of_rows(units.iter().filter(|unit| unit[3] > 0.0).map(|unit| [unit[2], unit[3]]));
        let (region, both) = (of_rows(members().map(|unit| [unit[0], unit[1]])), of_rows(members().copied()));
        let found = Comparison::with_overlap(&region, Overlap::new(&whole, &both).unwrap(), true).unwrap();
        rejected += usize::from(found.p_value() < 0.05);
    }
    assert!((60..135).contains(&rejected), "{rejected} of 2000");
}

#[test]
fn flat_and_short_groups_are_skipped() {
    let [flat, one] = [3, 1].map(|count| of_rows(std::iter::repeat_n([0.1, 1.0], count)));
    assert_eq!(Comparison::auto(&flat, &flat).err(), Some(Skip::Flat));
    assert_eq!(Comparison::auto(&flat, &one).err(), Some(Skip::OneSided));
    assert_eq!(Comparison::auto(&flat, &of_rows([[1.0, 1.0], [1.0, -1.0]])).err(), Some(Skip::ZeroDenominator));
    assert_eq!(Comparison::binomial([2.5, 10.0], [1.0, 10.0]).err(), Some(Skip::NotCounts));
}

#[test]
fn a_small_holdout_gives_no_false_interactions_in_the_far_tail() {
    let mut rng = StdRng::seed_from_u64(5);
    let rest = Comparison::binomial([54_000.0, 540_000.0], [1_200.0, 60_000.0]).unwrap();
    let mut side =
        |trials: usize, rate: f64| [(0..trials).filter(|_| rng.random_bool(rate)).count() as f64, trials as f64];
    let segments = (0..10_000).filter_map(|_| Comparison::binomial(side(180, 0.1), side(20, 0.02)).ok());
    let p_values = Vec::from_iter(segments.map(|segment| segment.interaction_p_value(&rest, 0.0)));
    let under = |level: f64| p_values.iter().filter(|p| **p < level).count();
    assert!(under(0.05) <= 500 && under(0.001) <= 15 && under(1e-6) == 0, "{:?}", [0.05, 0.001, 1e-6].map(under));
}

#[test]
fn a_lift_over_nothing_has_no_interval() {
    let (lower, upper) = Comparison::binomial([9.0, 500.0], [0.0, 500.0]).unwrap().lift_interval(0.95);
    assert!(lower.is_nan() && upper.is_nan());
}

#[test]
fn strata_keep_the_level_where_a_small_side_is_noisy_or_events_are_rare() {
    let mut rng = StdRng::seed_from_u64(11);
    type Draw = fn(&mut StdRng, usize, usize) -> f64;
    let designs: [(Draw, &[[usize; 2]]); 3] = [
        (|rng, stratum, side| 10.0 * stratum as f64 + [3.0, 1.0][side] * normal(rng), &[[1, 4]; 30]),
        (|rng, stratum, _| f64::from(rng.random_bool([0.02, 0.06][stratum])), &[[30, 270], [150, 150]]),
        (|rng, stratum, _| spend(rng, [0.04, 0.1][stratum]), &[[30, 270], [150, 150]]),
    ];
    for (draw, sizes) in designs {
        let mut false_alarms = 0;
        for _ in 0..2000 {
            let side = |stratum: usize| {
                [0, 1].map(|side| of((0..sizes[stratum][side]).map(|_| draw(&mut rng, stratum, side))))
            };
            let strata = Vec::from_iter((0..sizes.len()).map(side));
            let found = Comparison::within(&Vec::from_iter(strata.iter().map(<[Moments; 2]>::each_ref)), true).unwrap();
            let (lower, upper) = found.interval(0.95);
            assert_eq!(found.p_value() < 0.05, lower > 0.0 || upper < 0.0);
            false_alarms += usize::from(found.p_value() < 0.05);
        }
        assert!((20..=125).contains(&false_alarms), "{false_alarms} of 2000 for {:?}", sizes[0]);
    }
}

#[test]
fn a_percentile_keeps_its_level_with_ties_and_agrees_with_its_interval() {
    let mut rng = StdRng::seed_from_u64(12);
    // Whole numbers of this spread have their median right at the edge between two values.
    for (share, grain, sizes) in
        [(0.5, 1e-9, [25, 40]), (0.9, 1e-9, [100, 900]), (0.5, 1.0, [200, 2000]), (0.9, 0.1, [300, 300])]
    {
        let mut false_alarms = 0;
        for _ in 0..1000 {
            let sides = sizes.map(|count| {
                let mut values = Vec::from_iter((0..count).map(|_| (normal(&mut rng) / grain).floor()));
                values.sort_unstable_by(f64::total_cmp);
                let (count, value) = (f64::from(count), values[(f64::from(count - 1) * share) as usize]);
                let around = quantile::positions(share, count, 1.0).map(|at| values[at as usize]);
                quantile::OrderStatistics { share, count, design_effect: 1.0, value, around }
            });
            let found = quantile::QuantileComparison::new(sides.each_ref(), None, Looks::default()).unwrap();
            let (lower, upper) = found.interval(0.95);
            assert_eq!(found.p_value() < 0.05, lower > 0.0 || upper < 0.0);
            false_alarms += usize::from(found.p_value() < 0.05);
        }
        assert!(false_alarms <= 62, "{false_alarms} of 1000 at {share}, {grain}");
    }
}

#[test]
fn copies_of_a_row_have_their_number_as_design_effect() {
    let rows = Vec::from_iter((0..4000_u32).map(|row| (u64::from(row / 4), f64::from(row / 4))));
    assert!((quantile::design_effect(&rows, 0.9, 899.5) - 4.0).abs() < 0.01);
}
