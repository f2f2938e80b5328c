use std::collections::BTreeSet;

use mra_cube::Region;

use super::*;

const CARDINALITIES: [u32; 4] = [2, 4, 5, 8];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Data {
    /// Rows are events with heavy-tailed values, so many of them.
    Events(usize),
    /// Each cell has one total for each of five days, with noise in proportion.
    Daily,
}

fn found(rng: &mut StdRng, data: Data, is_ratio: bool, planted: &[(Region, f64)]) -> BTreeSet<Region> {
    let mut rows: Vec<Row> = Vec::new();
    match data {
        Data::Events(count) => rows.extend((0..count).map(|_| {
            let cell = CARDINALITIES.map(|size| rng.random_range(0..size).min(rng.random_range(0..2 * size)));
            let clicks = f64::from(rng.random_range(1..5));
            (cell, rng.random_bool(0.3), clicks * f64::from(1 + cell[1]) * (0.8 * normal(rng)).exp(), clicks)
        })),
        Data::Daily => {
            for number in 0..320 {
                let cell = [number % 2, number / 2 % 4, number / 8 % 5, number / 40];
                let (volume, rate) = (1000.0 * (0.7 * normal(rng)).exp(), rng.random_range(0.1..0.2));
                rows.extend((0..5).map(|day| (cell, day == 4, volume * rate * (0.05 * normal(rng)).exp(), volume)));
            }
        }
    }
    causes_of(rows, is_ratio, planted)
}

/// Each of the `planted` regions has its numerator multiplied on the test side.
fn causes_of(mut rows: Vec<Row>, is_ratio: bool, planted: &[(Region, f64)]) -> BTreeSet<Region> {
    for (cell, is_test, y, _) in &mut rows {
        let hits = planted.iter().filter(|(region, _)| *is_test && region.iter().all(|&(at, code)| cell[at] == code));
        *y *= hits.map(|(_, factor)| factor).product::<f64>();
    }
    let value = |Condition { dimension, test }: Condition| (dimension, (0..).find(|&code| test.holds(code)).unwrap());
    let found =
        selected(&rows, kind(is_ratio), true).into_iter().map(|segment| segment.into_iter().map(value).collect());
    let found: Vec<Region> = found.collect();
    found
        .iter()
        .filter(|own| !found.iter().any(|other| other.len() < own.len() && are_nested(own, other)))
        .cloned()
        .collect()
}

fn are_nested(a: &Region, b: &Region) -> bool {
    a.iter().all(|pair| b.contains(pair)) || b.iter().all(|pair| a.contains(pair))
}

#[test]
fn noise_has_a_cause_at_most_one_time_in_twenty() {
    let mut rng = StdRng::seed_from_u64(1);
    for (data, is_ratio) in [Data::Events(400), Data::Events(3000), Data::Events(20_000), Data::Daily]
        .into_iter()
        .flat_map(|data| [(data, false), (data, true)])
    {
        let alarms = (0..40).filter(|_| !found(&mut rng, data, is_ratio, &[]).is_empty()).count();
        assert!(alarms <= 2, "{alarms} of 40 for {data:?}, is_ratio = {is_ratio}");
    }
}

#[test]
fn one_to_three_planted_causes_are_found_exactly() {
    let (mut rng, mut missed, mut further) = (StdRng::seed_from_u64(2), 0, 0);
    for round in 0..48 {
        let (data, is_ratio) = ([Data::Daily, Data::Events(100_000)][round / 2 % 2], round % 2 == 0);
        let mut planted: Vec<(Region, f64)> = Vec::new();
        while planted.len() <= round / 4 % 3 {
            let degree = rng.random_range(1..=2);
            let mut region: Region = (1..4)
                .choose_multiple(&mut rng, degree)
                .into_iter()
                .map(|at| (at, rng.random_range(0..CARDINALITIES[at])))
                .collect();
            region.sort_unstable();
            if planted.iter().all(|(known, _)| !are_nested(known, &region)) {
                planted.push((region, rng.random_range(1.8..3.0)));
            }
        }
        let expected: BTreeSet<Region> = planted.iter().map(|(region, _)| region.clone()).collect();
        let causes = found(&mut rng, data, is_ratio, &planted);
        (missed, further) =
            (missed + expected.difference(&causes).count(), further + causes.difference(&expected).count());
    }
    // One of the 96 accounts for under 5% of its ratio's change, and the search's level allows a further cause in one table of twenty.
    assert!(missed <= 1 && further <= 2, "{missed} were missed, and {further} not planted");
}

#[test]
fn two_children_are_not_taken_for_their_parent() {
    let planted = [(vec![(0, 0), (1, 0)], 2.0), (vec![(0, 0), (1, 1)], 2.0)];
    let expected = planted.iter().map(|(region, _)| region.clone()).collect();
    assert_eq!(found(&mut StdRng::seed_from_u64(3), Data::Daily, true, &planted), expected);
}

#[test]
fn the_half_that_fell_is_the_cause_and_not_the_half_that_stayed() {
    let found = found(&mut StdRng::seed_from_u64(4), Data::Daily, true, &[(vec![(0, 1)], 0.5)]);
    assert_eq!(found, BTreeSet::from([vec![(0, 1)]]));
}

/// 6,000 rows in which only one side has errors, each row with the chance that `rate` gives its cell.
fn errors_on_one_side(rng: &mut StdRng, side: bool, rate: impl Fn([u32; 4]) -> f64) -> Vec<Row> {
    let row = |_| {
        let (cell, is_test) = (CARDINALITIES.map(|size| rng.random_range(0..size)), rng.random_bool(0.5));
        let has_errors = is_test == side && rng.random_bool(rate(cell));
        (cell, is_test, if has_errors { f64::from(rng.random_range(1..5)) } else { 0.0 }, 1.0)
    };
    (0..6000).map(row).collect()
}

#[test]
fn a_metric_that_appears_or_vanishes_has_its_cause_where_it_is() {
    let mut rng = StdRng::seed_from_u64(5);
    for round in 0..16 {
        let cause: Region = if round < 8 { vec![(2, 3)] } else { vec![(1, 0), (3, 5)] };
        let is_inside = |cell: [u32; 4]| cause.iter().all(|&(at, code)| cell[at] == code);
        let side = round % 2 == 0;
        let mut rows = errors_on_one_side(&mut rng, side, |cell| if is_inside(cell) { 0.7 } else { 0.0 });
        rows.extend((round / 4 % 2 == 1).then_some(([0; 4], !side, 1.0, 1.0)));
        assert_eq!(causes_of(rows, round / 2 % 2 == 0, &[]), BTreeSet::from([cause]), "round {round}");
    }
}

#[test]
fn so_do_totals_that_appear_in_one_region() {
    let row = |number: u32| {
        let (cell, is_test) = ([number % 2, number / 2 % 4, number / 8 % 5, number / 40 % 8], number >= 320);
        (cell, is_test, if is_test && cell[1] == 2 && cell[3] == 6 { f64::from(500 + number % 70) } else { 0.0 }, 1.0)
    };
    assert_eq!(causes_of((0..640).map(row).collect(), false, &[]), BTreeSet::from([vec![(1, 2), (3, 6)]]));
}

#[test]
fn one_that_appears_everywhere_alike_has_none() {
    let mut rng = StdRng::seed_from_u64(6);
    for rate in [0.001, 0.005, 0.03, 0.5] {
        let has_cause = |round: &u32| {
            !causes_of(errors_on_one_side(&mut rng, true, |_| rate), round.is_multiple_of(2), &[]).is_empty()
        };
        let alarms = (0..40).filter(has_cause).count();
        assert!(alarms <= 2, "{alarms} of 40 at a rate of {rate}");
    }
}

#[test]
fn a_sum_of_a_few_events_in_each_cell_has_a_cause_only_where_it_changed_unlike_the_rest() {
    let mut rng = StdRng::seed_from_u64(8);
    let mut draw = |alike: f64, planted: &[(Region, f64)]| {
        let row = |_| {
            let cell = [4, 8, 10, 12].map(|size| rng.random_range(0..size).min(rng.random_range(0..2 * size)));
            let (is_test, z) = (rng.random_bool(0.5), normal(&mut rng));
            (cell, is_test, z.exp() * if is_test { alike } else { 1.0 }, 1.0)
        };
        causes_of((0..25_000).map(row).collect(), false, planted)
    };
    let (cause, mut alarms): (Region, _) = (vec![(0, 1), (1, 0)], 0);
    for round in 0..6 {
        alarms += draw([1.8, 0.5][round % 2], &[]).len();
        assert_eq!(draw(1.0, &[(cause.clone(), 2.2)]), BTreeSet::from([cause.clone()]));
    }
    assert!(alarms <= 1, "{alarms}");
}

#[test]
fn one_huge_purchase_is_no_cause_and_hides_none() {
    let mut rng = StdRng::seed_from_u64(9);
    let mut draw = |planted: &[(Region, f64)]| {
        let row = |_| {
            let cell = [2, 4, 5, 1000].map(|size| rng.random_range(0..size));
            let z = normal(&mut rng);
            (cell, rng.random_bool(0.5), z.exp(), 1.0)
        };
        causes_of((0..30_000).map(row).chain([([0, 0, 0, 7], true, 2600.0, 1.0)]).collect(), false, planted)
    };
    let planted = [(vec![(1, 2)], 3.5), (vec![(2, 3)], 2.6)];
    for _ in 0..2 {
        assert_eq!(draw(&[]), BTreeSet::new());
        assert_eq!(draw(&planted), planted.iter().map(|(region, _)| region.clone()).collect());
    }
}

#[test]
fn nor_do_a_few_that_are_most_of_the_noise() {
    let mut rng = StdRng::seed_from_u64(10);
    let mut draw = |is_ratio: bool, planted: &[(Region, f64)]| {
        let row = |number: u32| {
            let cell = CARDINALITIES.map(|size| rng.random_range(0..size));
            let z = normal(&mut rng);
            (cell, rng.random_bool(0.5), if number < 5 { rng.random_range(500.0..5000.0) } else { z.exp() }, 1.0)
        };
        causes_of((0..8000).map(row).collect(), is_ratio, planted)
    };
    let alarms = (0..40).filter(|round| !draw(round % 2 == 0, &[]).is_empty()).count();
    assert!(alarms <= 2, "{alarms} of 40");
    let cause = vec![(1, 2), (2, 3)];
    let found = Vec::from_iter((0..40).map(|round| draw(round % 2 == 0, &[(cause.clone(), 3.0)])));
    assert!(found.iter().all(|causes| causes.iter().any(|own| are_nested(own, &cause))), "{found:?}");
    assert!(found.iter().filter(|causes| causes.contains(&cause)).count() >= 38, "{found:?}");
    assert!(found.iter().filter(|causes| causes.len() > 1).count() <= 2, "{found:?}");
}

#[test]
fn a_strong_cause_in_skewed_events_does_not_hide_a_weak_one() {
    let mut rng = StdRng::seed_from_u64(11);
    let planted = [(vec![(1, 2)], 4.5), (vec![(2, 0)], 1.4)];
    for _ in 0..4 {
        let row = |_| {
            let cell = [2, 20, 5, 200].map(|size| rng.random_range(0..size));
            let z = normal(&mut rng);
            (cell, rng.random_bool(0.5), z.exp(), 1.0)
        };
        let expected = planted.iter().map(|(region, _)| region.clone()).collect();
        assert_eq!(causes_of((0..30_000).map(row).collect(), false, &planted), expected);
    }
}
