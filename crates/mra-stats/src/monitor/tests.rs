use super::*;
use crate::known::samples::{counts, noise, plus, uniform};

fn daily(values: Vec<f64>) -> Timeline {
    Timeline { values, seasons: vec![7], week: Some(7), ..Timeline::default() }
}

fn flags(timeline: &Timeline) -> Vec<usize> {
    let (found, _) = anomalies(timeline, 0.01).unwrap();
    (0..timeline.values.len()).filter(|&step| found.is_anomaly[step]).collect()
}

fn skewed(seed: u64, length: usize) -> Vec<f64> {
    noise(seed, length).iter().map(|z| 80.0 * (0.35 * z).exp()).collect()
}

#[test]
fn skewed_and_counted_series_stay_clean_and_show_a_collapse() {
    let kinds: [fn(u64) -> Vec<f64>; 2] = [|seed| skewed(seed, 100), |seed| counts(seed, 100, 60.0)];
    for kind in kinds {
        let alarms = (0..200).filter(|&seed| !flags(&daily(kind(seed))).is_empty()).count();
        let collapsed = |seed: u64| {
            Vec::from_iter(
                kind(seed).iter().enumerate().map(|(step, y)| if step == 70 { (y / 25.0).ceil() } else { *y }),
            )
        };
        let found = (0..200).filter(|&seed| flags(&daily(collapsed(seed))).contains(&70)).count();
        assert!(alarms <= 6 && found >= 190, "{alarms} false alarms and {found} collapses found, of 200");
    }
}

#[test]
fn an_outage_is_flagged_for_as_long_as_it_lasts() {
    for down in [50..53, 50..75, 80..120] {
        let values = Vec::from_iter(
            noise(3, 120).iter().enumerate().map(|(step, z)| if down.contains(&step) { 0.0 } else { 500.0 + 9.0 * z }),
        );
        assert_eq!(flags(&daily(values)), Vec::from_iter(down));
    }
}

#[test]
fn a_rate_is_held_to_its_denominator() {
    let mut weights = vec![2000.0; 90];
    let mut values = Vec::from_iter(counts(4, 90, 100.0).iter().map(|count| count / 2000.0));
    (values[30], weights[30], values[60]) = (0.2, 5.0, 0.1);
    let timeline = Timeline { weights, ..daily(values) };
    assert_eq!(flags(&timeline), [60]);
    let (found, choices) = anomalies(&timeline, 0.01).unwrap();
    assert!(choices.scale == "rate" && found.lower[30] == 0.0 && found.upper[30] <= 1.0);
}

#[test]
fn many_spikes_do_not_hide_each_other() {
    let values = plus(noise(5, 2000), |step| if step % 157 == 100 { 62.0 } else { 50.0 });
    assert_eq!(flags(&daily(values)), Vec::from_iter((100..2000).step_by(157)));
}

#[test]
fn a_bursty_series_has_only_its_largest_burst_flagged() {
    let mut values = Vec::from_iter(noise(6, 3000).iter().map(|z| 100.0 + z + z.max(0.0).powi(4)));
    values[1234] = 1.3 * values.iter().copied().fold(0.0, f64::max);
    let found = flags(&daily(values));
    assert!(found.contains(&1234) && found.len() <= 3, "{found:?}");
}

#[test]
fn a_peak_on_the_last_day_of_each_month_is_a_season() {
    let month = |length: u16| (0..length).map(move |day| [day, 0, length - 1 - day]);
    let days = Vec::from_iter([31, 28, 31, 30, 31, 30, 31, 31, 30, 31].into_iter().flat_map(month));
    let values = plus(noise(7, days.len()), |step| if days[step][2] == 0 && step != 180 { 90.0 } else { 50.0 });
    assert_eq!(flags(&Timeline { days, ..daily(values) }), [180]);
}

#[test]
fn a_holiday_is_no_effect_of_an_intervention() {
    let holidays = Vec::from_iter((0..100).map(|step| [20, 50, 90].contains(&step).then_some(0)));
    let values = plus(noise(8, 100), |step| if holidays[step].is_some() { 10.0 } else { 100.0 });
    let timeline = Timeline { holidays, ..daily(values) };
    assert!(impact_summary(&timeline, &[], Some(80), 0.95).unwrap().0.effect.abs() < 1.0);
    assert!((impact_by_step(&timeline, &[], Some(80), 0.95).unwrap().0.expected[90] - 10.0).abs() < 3.0);
}

#[test]
fn a_forecast_skips_closed_days_and_an_odd_last_point() {
    let mut values = plus(noise(9, 68), |step| if step % 7 < 5 { 40.0 } else { f64::NAN });
    values[67] = 4.0;
    let (found, _) = forecast(&daily(values), 4, 0.95).unwrap();
    assert!(
        found.mean[..2].iter().all(|mean| mean.is_nan())
            && found.mean[2..].iter().all(|mean| (mean - 40.0).abs() < 2.0),
        "{found:?}"
    );
}

#[test]
fn sparse_sales_change_only_when_their_rate_does() {
    let sales = |seed: u64, later: f64| {
        let (first, rest) = (counts(seed, 300, 0.2), counts(seed + 999, 300, later));
        daily(first.iter().chain(&rest).zip(skewed(seed, 600)).map(|(count, price)| count * price).collect())
    };
    assert!((0..100).filter(|&seed| !change_points(&sales(seed, 0.2)).0.is_empty()).count() <= 5);
    let is_found =
        |seed: &u64| matches!(&change_points(&sales(*seed, 1.0)).0[..], [change] if change.index.abs_diff(300) <= 25);
    assert!((0..100).filter(is_found).count() >= 80);
}

fn shop(seed: u64) -> Vec<f64> {
    let week = [1.0, 1.0, 1.1, 1.2, 1.5, 1.8, 0.0];
    noise(seed, 140).iter().enumerate().map(|(day, z)| week[day % 7] * (1000.0 + 50.0 * z)).collect()
}

#[test]
fn one_sale_on_a_closed_day_hides_no_outage() {
    let mut values = shop(10);
    (values[48], values[120], values[131]) = (5.0, 300.0, 0.0);
    assert_eq!(flags(&daily(values)), [120, 131]);
}

#[test]
fn a_shop_that_has_stopped_has_one_change_and_no_forecast_sales() {
    let mut values = shop(11);
    values[121..].fill(0.0);
    let timeline = daily(values);
    let changes = change_points(&timeline).0;
    assert!(matches!(changes[..], [change] if change.index == 121 && change.after_mean.abs() < 1e-6), "{changes:?}");
    let (found, _) = forecast(&timeline, 7, 0.95).unwrap();
    assert!(found.mean == [0.0; 7] && found.upper[0] > 1000.0, "{found:?}");
}

#[test]
fn a_first_burst_is_no_new_level_and_sparse_counts_have_no_logarithms() {
    let values = Vec::from_iter((0..100).map(|day| if day == 99 { 50.0 } else { 0.0 }));
    assert!(forecast(&daily(values), 1, 0.95).unwrap().0.mean[0] < 1.0);
    let sparse = Timeline { scale: Some(Scale::Proportional), ..daily(counts(12, 100, 0.2)) };
    assert_eq!(forecast(&sparse, 1, 0.95).err(), Some(crate::Skip::NoLogarithm));
}

#[test]
fn the_start_of_a_new_level_is_flagged_though_it_lies_inside_the_band() {
    // The last has only eight points to show itself in.
    for (start, shift, least) in [(70, 20.0, 180), (40, -20.0, 180), (112, 20.0, 160)] {
        let shifted = |seed: u64| {
            daily(Vec::from_iter(
                noise(seed, 120)
                    .iter()
                    .enumerate()
                    .map(|(step, z)| 100.0 + 5.0 * z + if step >= start { shift } else { 0.0 }),
            ))
        };
        let found = (0..200).filter(|&seed| flags(&shifted(seed)).iter().any(|step| step.abs_diff(start) <= 2)).count();
        assert!(found >= least, "{found} of 200 at {start}");
    }
}

#[test]
fn a_gauge_s_second_level_idle_spells_and_a_daily_job_are_no_anomalies() {
    let draws = || uniform(20).zip(noise(21, 3000));
    let gauge = draws().map(|(luck, z)| if luck < 0.2 { 0.134 } else { 0.067 } + 0.001 * z.signum());
    let spells = noise(22, 400).into_iter().enumerate().flat_map(|(at, z)| {
        std::iter::repeat_n(f64::from(at % 2 == 0), if at % 2 == 0 { 8 } else { (2.0 + 1.3 * z).exp().ceil() as usize })
    });
    let idle = draws().zip(spells).map(|((_, z), is_busy)| is_busy * (3.0 + 0.3 * z).exp());
    let job = plus(noise(23, 3000), |step| if step % 288 == 100 { 110.0 } else { 10.0 });
    for mut values in [gauge.collect(), idle.collect(), job] {
        values[1500] = 1000.0;
        assert_eq!(flags(&Timeline { values, seasons: vec![12, 288], ..Timeline::default() }), [1500]);
    }
}

#[test]
fn months_have_lengths_only_where_the_values_grow_with_them() {
    let lengths = Vec::from_iter(
        [31, 30, 31, 31, 30, 31, 30, 31, 31, 28].into_iter().cycle().take(20).map(|days| f64::from(days) / 30.0),
    );
    for (grows, wanted) in [(true, 2800.0), (false, 3000.0)] {
        let values = plus(noise(24, 19), |step| 3000.0 * if grows { lengths[step] } else { 1.0 });
        let (found, _) =
            forecast(&Timeline { values, lengths: lengths.clone(), ..Timeline::default() }, 1, 0.95).unwrap();
        assert!((found.mean[0] - wanted).abs() < 5.0, "{found:?}");
    }
}

#[test]
fn holidays_of_one_name_share_a_level() {
    let holidays = Vec::from_iter((0..102).map(|step| (step % 20 < 2 && step > 2).then_some(step % 20)));
    let values = plus(noise(25, 100), |step| holidays[step].map_or(100.0, |name| [300.0, 20.0][name as usize]));
    let timeline = Timeline { holidays, ..daily(values) };
    let (found, _) = forecast(&timeline, 2, 0.95).unwrap();
    assert!((found.mean[0] - 300.0).abs() < 9.0 && (found.mean[1] - 20.0).abs() < 3.0, "{found:?}");
    assert_eq!(flags(&timeline), [0; 0]);
}

#[test]
fn intermittent_demand_a_slowing_decline_and_a_last_fall_are_forecast() {
    let next =
        |values: Vec<f64>| forecast(&Timeline { values, season: Some(1), ..Timeline::default() }, 6, 0.95).unwrap().0;
    let demand = |seed| next(uniform(seed).take(104).map(|luck| 5.0 * f64::from(luck < 0.2)).collect()).mean[0];
    assert!((0..50).map(|seed| (demand(seed) - 1.0).powi(2)).sum::<f64>() / 50.0 < 0.15);
    let decline = next((0..15).map(|step| 1e4 * 0.85_f64.powi(step)).collect());
    assert!((decline.mean[5] / 388.0 - 1.0).abs() < 0.05, "{decline:?}");
    let fallen = next(plus(noise(26, 80), |step| if step == 79 { 60.0 } else { 100.0 }));
    assert!(fallen.lower[0] < 60.0 && fallen.mean[0] > 98.0, "{fallen:?}");
}

#[test]
fn larger_noise_and_a_smooth_curve_are_no_changes_and_a_rare_count_that_falls_is_one() {
    let changes = |values: Vec<f64>| Vec::from_iter(change_points(&daily(values)).0.iter().map(|change| change.index));
    let louder = |seed| {
        changes(
            noise(seed, 300)
                .iter()
                .enumerate()
                .map(|(step, z)| 100.0 + z * if step < 200 { 1.0 } else { 5.0 })
                .collect(),
        )
    };
    assert!((0..50).filter(|&seed| !louder(seed).is_empty()).count() <= 5);
    assert_eq!(changes(plus(noise(27, 200), |step| (step * step) as f64 / 50.0 - 100.0)), [0; 0]);
    let fallen = |seed| changes([counts(seed, 150, 0.75), counts(seed + 99, 150, 0.25)].concat());
    assert!((0..50).filter(|&seed| matches!(fallen(seed)[..], [120..=180])).count() >= 42);
}

#[test]
fn a_long_weekend_is_no_change_and_a_slow_fortnight_is() {
    let changes = |low: std::ops::Range<usize>| {
        let level = |step: usize| if step % 7 < 5 { 100.0 } else { 60.0 } - 30.0 * f64::from(low.contains(&step));
        Vec::from_iter(change_points(&daily(plus(noise(31, 140), level))).0.iter().map(|change| change.index))
    };
    assert_eq!(changes(67..71), [0; 0]);
    assert_eq!(changes(67..81), [67, 81]);
}

#[test]
fn a_slow_time_of_year_takes_less_from_a_quiet_weekday() {
    let days = Vec::from_iter((0..3 * 365).map(|step| [step % 30, step % 365, 29 - step % 30]));
    let level = |step: usize| {
        let of_year = 1.0 + 0.3 * (std::f64::consts::TAU * step as f64 / 365.0).sin();
        of_year * if step % 7 < 6 { 300.0 } else { 60.0 }
    };
    let values = Vec::from_iter(noise(32, days.len()).iter().enumerate().map(|(step, z)| level(step) + 4.0 * z));
    let timeline = Timeline { days, scale: Some(Scale::Additive), ..daily(values) };
    let (found, _) = anomalies(&timeline, 0.01).unwrap();
    let furthest = found.expected.iter().enumerate().map(|(step, own)| (own - level(step)).abs()).fold(0.0, f64::max);
    assert!(furthest < 20.0, "{furthest}");
}

#[test]
fn years_of_days_flag_each_deep_dip() {
    let days = Vec::from_iter((0..5000).map(|step| [step % 30, step % 365, 29 - step % 30]));
    let dips = Vec::from_iter((40..5000).step_by(67));
    let values = plus(noise(33, 5000), |step| if dips.contains(&step) { 88.0 - (step % 5) as f64 } else { 100.0 });
    assert_eq!(flags(&Timeline { days, ..daily(values) }), dips);
}
