//! False alarms and finds of `anomalies`, and false changes of `change_points`, for each kind of noise.

use mra_stats::monitor::{Timeline, anomalies, change_points};
use rand::prelude::*;

use crate::draw::{chance, normal, poisson, spend};

const DAYS: usize = 120;
const WEEK: [f64; 7] = [1.0, 1.1, 1.1, 1.2, 1.3, 0.8, 0.5];

/// A day's value and its denominator, or 0 for none, from the day's number and its weekly factor.
type Draw = fn(&mut StdRng, f64, f64) -> (f64, f64);

const KINDS: [(&str, Draw); 14] = [
    ("Normal, sd 5% of the level", |rng, _, week| (200.0 * week + 10.0 * normal(rng), 0.0)),
    ("Normal, sd 15% of the level", |rng, _, _| (200.0 + 30.0 * normal(rng), 0.0)),
    ("Log-normal, σ = 0.2", |rng, _, week| (week * spend(rng, 1.0, 0.2), 0.0)),
    ("Log-normal, σ = 0.45", |rng, _, _| (spend(rng, 1.0, 0.45), 0.0)),
    ("Steady growth, in proportion", |rng, day, week| (week * (day / 80.0).exp() * spend(rng, 1.0, 0.06), 0.0)),
    ("Revenue of 60 orders", |rng, _, week| {
        ((0..poisson(rng, 60.0 * week) as usize).map(|_| spend(rng, 1.0, 1.0)).sum(), 0.0)
    }),
    ("Revenue of 3 orders", |rng, _, week| {
        ((0..poisson(rng, 3.0 * week) as usize).map(|_| spend(rng, 1.0, 0.8)).sum(), 0.0)
    }),
    ("Poisson counts of 0.3", |rng, _, _| (poisson(rng, 0.3), 0.0)),
    ("Poisson counts of 40", |rng, _, week| (poisson(rng, 40.0 * week), 0.0)),
    ("Overdispersed counts", |rng, _, _| {
        let mean = -6.0 * (0..4).map(|_| (1.0 - rng.random::<f64>()).ln()).sum::<f64>();
        (poisson(rng, mean), 0.0)
    }),
    ("A rate of 10 to 100 trials", |rng, _, _| {
        let trials = (2.3 * (1.0 + rng.random::<f64>())).exp().round();
        ((0..trials as usize).map(|_| chance(rng, 0.06)).sum::<f64>() / trials, trials)
    }),
    ("Mostly zero", |rng, _, _| (spend(rng, 0.35, 0.5), 0.0)),
    ("One weekday 8 times as noisy", |rng, _, week| {
        (200.0 * week + normal(rng) * if week == 1.3 { 24.0 } else { 3.0 }, 0.0)
    }),
    ("Heavy tails (Student's t, 5)", |rng, _, _| {
        (200.0 + 5.0 * normal(rng) / ((0..5).map(|_| normal(rng).powi(2)).sum::<f64>() / 5.0).sqrt(), 0.0)
    }),
];

pub fn print(runs: usize) {
    println!(
        "\n| Noise | Clean series with a flag | Spikes found | Collapses found | Clean series with a change | Usual `scale` |"
    );
    println!("|---|---:|---:|---:|---:|---|");
    for (name, draw) in KINDS {
        let (mut rng, mut hits, mut scales) = (StdRng::seed_from_u64(1), [0.0; 4], Vec::new());
        for _ in 0..runs {
            let (values, mut weights): (Vec<f64>, Vec<f64>) =
                (0..DAYS).map(|day| draw(&mut rng, day as f64, WEEK[day % 7])).unzip();
            weights.retain(|weight| *weight > 0.0);
            let clean = Timeline { values, weights, seasons: vec![7], week: Some(7), ..Timeline::default() };
            let (day, greatest) = (rng.random_range(0..DAYS), clean.values.iter().copied().fold(0.0, f64::max));
            let is_found = |value: f64| {
                let mut changed = clean.clone();
                changed.values[day] = value;
                anomalies(&changed, 0.01).is_ok_and(|(found, _)| found.is_anomaly[day])
            };
            let Ok((found, choices)) = anomalies(&clean, 0.01) else { continue };
            let spike = if clean.weights.is_empty() { 5.0 * greatest } else { 1.0 };
            let collapse = if clean.values[day].fract() == 0.0 {
                (clean.values[day] / 20.0).round()
            } else {
                clean.values[day] / 20.0
            };
            let outcomes = [
                found.is_anomaly.contains(&true),
                is_found(spike),
                is_found(collapse),
                !change_points(&clean).0.is_empty(),
            ];
            hits.iter_mut().zip(outcomes).for_each(|(hits, outcome)| *hits += f64::from(outcome));
            scales.push(choices.scale);
        }
        scales.sort_unstable();
        let usual = scales.chunk_by(|a, b| a == b).max_by_key(|same| same.len()).map_or("", |same| same[0]);
        println!("| {name} |{} {usual} |", hits.map(|hits| format!(" {:.1}% |", 100.0 * hits / runs as f64)).concat());
    }
}
