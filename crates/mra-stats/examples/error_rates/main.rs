//! Prints the tables of error rates in `docs/accuracy.md`. A number sets the runs for each cell, and `experiments`,
//! `dependence` or `series` picks a part.

mod dependence;
mod draw;
mod experiments;
mod series;

fn main() {
    let (numbers, names): (Vec<String>, Vec<String>) =
        std::env::args().skip(1).partition(|word| word.parse::<usize>().is_ok());
    let runs = numbers.first().and_then(|runs| runs.parse().ok()).unwrap_or(20_000);
    let is_wanted = |part: &str| names.is_empty() || names.iter().any(|name| name == part);
    if is_wanted("experiments") {
        experiments::print(runs);
    }
    if is_wanted("dependence") {
        dependence::print(runs / 5);
    }
    if is_wanted("series") {
        series::print(runs / 10);
    }
}

/// The share of `p_values` under `level`, as a percentage. NaN is a test that was skipped.
fn percent(p_values: impl ExactSizeIterator<Item = f64>, level: f64) -> f64 {
    let runs = p_values.len() as f64;
    100.0 * p_values.filter(|&p| p < level).count() as f64 / runs
}
