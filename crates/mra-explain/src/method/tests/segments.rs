use super::*;

/// Three dimensions of values, and one of ranges.
const SIZES: [u32; 4] = [3, 6, 15, 40];

fn explained(rows: &[Row], is_ratio: bool) -> Vec<Segment> {
    selected(rows, kind(is_ratio), false)
}

#[derive(Clone, Copy, Debug)]
enum Data {
    Conversions,
    RareConversions,
    SkewedRevenue,
    DailyTotals,
    /// Conversions that come in parties of up to 30 equal rows.
    Parties,
}

/// The usual level differs by the second dimension. `factor` multiplies it on the test side.
fn draw(rng: &mut StdRng, data: Data, count: usize, factor: impl Fn([u32; 4]) -> f64) -> Vec<Row> {
    let level =
        |cell: [u32; 4], is_test: bool| (1.0 + f64::from(cell[1]) / 3.0) * if is_test { factor(cell) } else { 1.0 };
    let mut rows = Vec::new();
    if let Data::DailyTotals = data {
        for cell in (0..270).map(|number| [number % 3, number / 3 % 6, number / 18, 0]) {
            let size = 1000.0 * normal(rng).exp();
            rows.extend(
                (0..6).map(|day| (cell, day >= 4, size * level(cell, day >= 4) * (0.1 * normal(rng)).exp(), size)),
            );
        }
        return rows;
    }
    while rows.len() < count {
        let (cell, is_test) = (SIZES.map(|size| rng.random_range(0..size)), rng.random_bool(0.2));
        let y = match data {
            Data::SkewedRevenue => level(cell, is_test) * (1.3 * normal(rng)).exp(),
            Data::RareConversions => f64::from(rng.random_bool(0.003 * level(cell, is_test))),
            _ => f64::from(rng.random_bool(0.12 * level(cell, is_test))),
        };
        let is_party = matches!(data, Data::Parties) && rng.random_bool(0.03);
        rows.extend(std::iter::repeat_n((cell, is_test, y, 1.0), if is_party { rng.random_range(2..30) } else { 1 }));
    }
    rows
}

#[test]
fn a_change_that_is_alike_everywhere_has_a_segment_at_most_one_time_in_twenty() {
    let mut rng = StdRng::seed_from_u64(1);
    for data in [Data::Conversions, Data::RareConversions, Data::SkewedRevenue, Data::DailyTotals, Data::Parties] {
        let has_one = |round: &usize| {
            let rows = draw(&mut rng, data, [600, 20_000][round / 4 % 2], |_| [1.0, 1.4][round / 2 % 2]);
            !explained(&rows, round.is_multiple_of(2)).is_empty()
        };
        let alarms = (0..80).filter(has_one).count();
        assert!(alarms <= 4, "{alarms} of 80 for {data:?}");
    }
}

fn segment<const N: usize>(tests: [(usize, Test); N]) -> Segment {
    tests.map(|(dimension, test)| Condition { dimension, test }).into()
}

#[test]
fn each_kind_of_condition_is_found_exactly() {
    let mut rng = StdRng::seed_from_u64(2);
    let planted = [
        segment([(3, Test::Range(10, 22))]),
        segment([(0, Test::Among(vec![1])), (3, Test::Range(25, 40))]),
        segment([(0, Test::Except(0)), (2, Test::Among(vec![4]))]),
        segment([(2, Test::Among(vec![1, 5, 9]))]),
        segment([(0, Test::Except(2))]),
    ];
    for (cause, data) in planted
        .iter()
        .flat_map(|cause| [Data::Conversions, Data::SkewedRevenue, Data::DailyTotals].map(|data| (cause, data)))
    {
        let factor = |cell: [u32; 4]| if fits(cause, cell) { 2.0 } else { 1.0 };
        if !(matches!(data, Data::DailyTotals) && cause.iter().any(|condition| condition.dimension == 3)) {
            assert_eq!(
                explained(&draw(&mut rng, data, 150_000, factor), true),
                std::slice::from_ref(cause),
                "{data:?}"
            );
        }
    }
}

#[test]
fn a_summary_of_four_rows_shows_no_noise_to_judge_a_segment_by() {
    let rows =
        [(0, false, 800.0, 1000.0), (0, true, 1600.0, 2000.0), (1, false, 200.0, 1000.0), (1, true, 900.0, 2000.0)];
    assert!(explained(&rows.map(|(channel, is_test, y, n)| ([channel, 0, 0, 0], is_test, y, n)), true).is_empty());
}

#[test]
fn a_small_cause_of_three_conditions_is_kept() {
    let mut rng = StdRng::seed_from_u64(3);
    let cause = segment([0, 1, 2].map(|dimension| (dimension, Test::Among(vec![0]))));
    for _ in 0..5 {
        let row = |_| {
            let (cell, is_test) = ([3, 6, 12, 8].map(|size| rng.random_range(0..size)), rng.random());
            (cell, is_test, 15.0 + 3.0 * normal(&mut rng) - if is_test && cell[..3] == [0; 3] { 8.0 } else { 0.0 }, 1.0)
        };
        let rows = Vec::from_iter((0..60_000).map(row));
        assert_eq!(explained(&rows, true), std::slice::from_ref(&cause));
    }
}

#[test]
fn rows_that_are_divided_evenly_count_as_evidence_in_a_few_cells() {
    let mut rng = StdRng::seed_from_u64(4);
    let cause = segment([(0, Test::Except(0)), (1, Test::Among(vec![1]))]);
    let mut is_found = |_: &usize| {
        let row = |at: u32| {
            let (cell, is_test) = ([at % 3, at / 3 % 4, 0, 0], (at / 12).is_multiple_of(2));
            let is_hit = is_test && fits(&cause, cell);
            (cell, is_test, f64::from(rng.random_bool(if is_hit { 0.1 } else { 0.25 })), 1.0)
        };
        explained(&Vec::from_iter((0..24_000).map(row)), true) == std::slice::from_ref(&cause)
    };
    assert!((0..40).filter(&mut is_found).count() >= 32);
}

#[test]
fn a_cause_in_a_few_totals_does_not_hide_in_the_noise_that_it_makes() {
    let mut rng = StdRng::seed_from_u64(5);
    let cause = segment([(0, Test::Except(0)), (1, Test::Among(vec![1]))]);
    let mut is_found = |factor: f64| {
        let row = |at: u32| {
            let (cell, is_test) = ([at % 3, at / 3 % 6, 0, 0], at >= 18);
            let is_hit = is_test && fits(&cause, cell);
            (cell, is_test, if is_hit { factor } else { 1.0 } * (1000.0 + 20.0 * normal(&mut rng)), 1.0)
        };
        !explained(&Vec::from_iter((0..36).map(row)), false).is_empty()
    };
    let [alarms, finds] = [1.0, 0.7].map(|factor| (0..200).filter(|_| is_found(factor)).count());
    assert!(alarms <= 10 && finds >= 160, "{alarms} and {finds} of 200");
}

#[test]
fn churn_shows_in_the_rows_of_a_skewed_sum() {
    let mut rng = StdRng::seed_from_u64(6);
    let mut is_found = |_: &usize| {
        let mut rows = Vec::new();
        for _ in 0..20_000 {
            let (cell, revenue) =
                ([rng.random_range(0..3), rng.random_range(0..6), 0, 0], (1.5 * normal(&mut rng)).exp());
            rows.push((cell, false, revenue, 1.0));
            rows.extend(rng.random_bool(if cell[1] == 2 { 0.75 } else { 0.98 }).then_some((cell, true, revenue, 1.0)));
        }
        explained(&rows, false) == [segment([(1, Test::Among(vec![2]))])]
    };
    assert!((0..20).filter(&mut is_found).count() >= 18);
}

#[test]
fn a_proportional_change_does_not_single_out_a_low_level_in_sparse_cells() {
    let mut rng = StdRng::seed_from_u64(7);
    let mut has_one = |_: &usize| {
        let row = |_| {
            let (cell, is_test) = ([6, 30, 50, 60].map(|size| rng.random_range(0..size)), rng.random_bool(0.6));
            (
                cell,
                is_test,
                f64::from(rng.random_bool(if cell[0] == 0 { 0.05 } else { 0.4 } * if is_test { 0.8 } else { 1.0 })),
                1.0,
            )
        };
        !explained(&Vec::from_iter((0..20_000).map(row)), true).is_empty()
    };
    assert!((0..40).filter(&mut has_one).count() <= 3);
}

#[test]
fn a_high_level_inside_a_higher_one_comes_first() {
    let mut rng = StdRng::seed_from_u64(8);
    let [outer, inner] =
        [segment([(0, Test::Among(vec![0]))]), segment([(0, Test::Among(vec![0])), (1, Test::Among(vec![2]))])];
    let row = |_| {
        let cell = SIZES.map(|size| rng.random_range(0..size));
        let rate = [&outer, &inner].into_iter().filter(|own| fits(own, cell)).fold(0.05, |rate, _| rate + 0.3);
        (cell, true, f64::from(rng.random_bool(rate)), 1.0)
    };
    assert_eq!(selected(&Vec::from_iter((0..20_000).map(row)), Kind::Level, false), [inner, outer]);
}

#[test]
fn a_level_that_rises_in_steps_has_a_range_for_each() {
    let mut rng = StdRng::seed_from_u64(9);
    let row = |_| {
        let cell = SIZES.map(|size| rng.random_range(0..size));
        let level = [0.0, 0.0, 0.0, 0.0, 0.0, 3.0, 3.0, 4.0][cell[3] as usize / 5];
        (cell, true, 10.0 + level + normal(&mut rng), 1.0)
    };
    let found = selected(&Vec::from_iter((0..20_000).map(row)), Kind::Level, false);
    assert_eq!(found, [35, 25].map(|start| segment([(3, Test::Range(start, 40))])));
}
