//! False alarms, power and coverage of `ab_test`.

use mra_stats::experiment::Comparison;
use mra_stats::moments::Moments;
use rand::prelude::*;

use crate::draw::{chance, normal, spend};
use crate::percent;

/// One user's value, given whether they are treated.
type Draw = fn(&mut StdRng, bool) -> f64;

/// How many users are treated, and how many are not.
const SPLITS: [(usize, usize); 7] = [(5, 200), (20, 180), (50, 450), (95, 105), (200, 1800), (950, 50), (1000, 1000)];

const NO_EFFECT: [(&str, Draw); 11] = [
    ("Normal", |rng, _| normal(rng)),
    ("Normal, treated 4 times as spread", |rng, treated| normal(rng) * if treated { 4.0 } else { 1.0 }),
    ("Normal, treated 1.4 times as spread", |rng, treated| normal(rng) * if treated { 1.4 } else { 1.0 }),
    ("Exponential", |rng, _| -(1.0 - rng.random::<f64>()).ln()),
    ("2% convert", |rng, _| chance(rng, 0.02)),
    ("30% convert", |rng, _| chance(rng, 0.3)),
    ("2% buy at one price", |rng, _| 9.99 * chance(rng, 0.02)),
    ("5% buy, log-normal amounts", |rng, _| spend(rng, 0.05, 1.2)),
    ("Log-normal, σ = 1.5", |rng, _| spend(rng, 1.0, 1.5)),
    ("Purchases less refunds", |rng, _| spend(rng, 0.1, 1.0) - spend(rng, 0.02, 1.0)),
    ("Treated buy twice as often, for half as much", |rng, treated| {
        if treated { spend(rng, 0.2, 1.0) / 2.0 } else { spend(rng, 0.1, 1.0) }
    }),
];

/// Each with its true difference.
const EFFECTS: [(&str, Draw, f64); 4] = [
    ("Normal, 0.3 higher", |rng, treated| normal(rng) + 0.3 * f64::from(treated), 0.3),
    ("5% convert, against 2%", |rng, treated| chance(rng, if treated { 0.05 } else { 0.02 }), 0.03),
    ("10% buy, against 5%", |rng, treated| spend(rng, if treated { 0.1 } else { 0.05 }, 1.0), 2.73),
    ("10% buy, against 20%", |rng, treated| spend(rng, if treated { 0.1 } else { 0.2 }, 1.0), -5.46),
];

/// The default test and Welch's, for each of `runs` experiments.
fn simulate(draw: Draw, (treated, others): (usize, usize), runs: usize) -> Vec<[Option<Comparison>; 2]> {
    let mut rng = StdRng::seed_from_u64(treated as u64);
    let mut side = |users: usize, is_treated: bool| {
        Moments::of_columns(&[&Vec::from_iter((0..users).map(|_| draw(&mut rng, is_treated)))])
    };
    let run = |_| {
        let (test, control) = (side(treated, true), side(others, false));
        [Comparison::auto(&test, &control).ok(), Comparison::welch(&test, &control).ok()]
    };
    (0..runs).map(run).collect()
}

fn rejected(results: &[[Option<Comparison>; 2]], method: usize, level: f64) -> f64 {
    percent(results.iter().map(|result| result[method].map_or(f64::NAN, |found| found.p_value())), level)
}

fn header(title: &str, last: &str) {
    let splits = SPLITS.map(|(treated, others)| format!(" {treated} and {others} |")).concat();
    println!("\n| {title} |{splits}{last}\n|---|{}", "---:|".repeat(SPLITS.len() + usize::from(!last.is_empty())));
}

pub fn print(runs: usize) {
    header("No effect: % under 0.05, % under 0.001", " Welch's at worst |");
    for (name, draw) in NO_EFFECT {
        let all = SPLITS.map(|split| simulate(draw, split, runs));
        let cells = all
            .each_ref()
            .map(|results| format!(" {:.1}, {:.2} |", rejected(results, 0, 0.05), rejected(results, 0, 0.001)));
        let worst = |level: f64| all.iter().map(|results| rejected(results, 1, level)).fold(0.0, f64::max);
        println!("| {name} |{} {:.0}, {:.1} |", cells.concat(), worst(0.05), worst(0.001));
    }
    header("An effect: % found at 0.05, % of intervals that hold it", "");
    for (name, draw, truth) in EFFECTS {
        let cell = |split| {
            let results = simulate(draw, split, runs / 5);
            let holds = |found: Comparison| found.interval(0.95).0 <= truth && truth <= found.interval(0.95).1;
            let tested = results.iter().filter_map(|result| result[0]);
            let covered = 100.0 * tested.clone().filter(|&found| holds(found)).count() as f64 / tested.count() as f64;
            format!(" {:.0}, {covered:.0} |", rejected(&results, 0, 0.05))
        };
        println!("| {name} |{}", SPLITS.map(cell).concat());
    }
}
