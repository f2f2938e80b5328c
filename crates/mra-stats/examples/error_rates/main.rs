//! Prints the tables of error rates in `docs/accuracy.md`. An argument sets the number of runs for each cell.

mod dependence;
mod draw;
mod experiments;

fn main() {
    let runs = std::env::args().nth(1).and_then(|runs| runs.parse().ok()).unwrap_or(20_000);
    experiments::print(runs);
    dependence::print(runs / 5);
}

/// The share of `p_values` under `level`, as a percentage. NaN is a test that was skipped.
fn percent(p_values: impl ExactSizeIterator<Item = f64>, level: f64) -> f64 {
    let runs = p_values.len() as f64;
    100.0 * p_values.filter(|&p| p < level).count() as f64 / runs
}
