//! False alarms of `trend` and `correlation` on series whose points are not independent.

use mra_stats::correlation::{complete_pairs, pearson};
use mra_stats::dependence::{are_both_dependent, correlation_p_value, drift_p_value, wanders};
use mra_stats::trend::trend;
use rand::prelude::*;

use crate::draw::series;
use crate::percent;

/// A name, the length, the autocorrelation, the height of the weekly pattern, and the rise over the whole series.
const KINDS: [(&str, usize, f64, f64, f64); 9] = [
    ("Noise, 120 days", 120, 0.0, 0.0, 0.0),
    ("A weekly season", 120, 0.0, 3.0, 0.0),
    ("Autocorrelation 0.5", 120, 0.5, 0.0, 0.0),
    ("Autocorrelation 0.9", 120, 0.9, 0.0, 0.0),
    ("A random walk, 30 days", 30, 1.0, 0.0, 0.0),
    ("A random walk, 120 days", 120, 1.0, 0.0, 0.0),
    ("A random walk, 730 days", 730, 1.0, 0.0, 0.0),
    ("A random walk with a weekly season", 120, 1.0, 3.0, 0.0),
    ("Noise that really rises by 1.5 sd", 120, 0.0, 0.0, 1.5),
];

pub fn print(runs: usize) {
    println!(
        "\n| % under 0.05 | `trend` | with no `skip_reason` | adjusted | `correlation` | with no `skip_reason` | adjusted |"
    );
    println!("|---|{}", "---:|".repeat(6));
    for (name, length, rho, height, rise) in KINDS {
        let mut rng = StdRng::seed_from_u64(length as u64);
        let run = |_| {
            let [mut x, y] = [(); 2].map(|()| series(&mut rng, length, rho, height));
            x.iter_mut().enumerate().for_each(|(day, value)| *value += rise * day as f64 / length as f64);
            let (points, pairs) = (Vec::from_iter((0..).map(f64::from).zip(x.iter().copied())), complete_pairs(&x, &y));
            let (Ok(trend), Ok(correlation)) = (trend(&points), pearson(&pairs)) else { return [f64::NAN; 6] };
            let unless = |is_flagged: bool, p_value: f64| if is_flagged { f64::NAN } else { p_value };
            [
                trend.p_value,
                unless(wanders(&x, trend.slope), trend.p_value),
                drift_p_value(&x, mra_stats::season::infer(&x, &[7])),
                correlation.p_value,
                unless(are_both_dependent(&pairs), correlation.p_value),
                correlation_p_value(&pairs, correlation.p_value),
            ]
        };
        let results = Vec::from_iter((0..runs).map(run));
        let cells =
            [0, 1, 2, 3, 4, 5].map(|column| format!(" {:.1} |", percent(results.iter().map(|row| row[column]), 0.05)));
        println!("| {name} |{}", cells.concat());
    }
}
