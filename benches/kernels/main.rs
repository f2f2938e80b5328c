//! Benchmarks of the per-row and per-slice loops in `mra-cube` and `mra-stats`, with no SQL around them.

mod columns;
mod family;
mod join;
mod loader;
mod search;
mod stats;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for bench in [loader::bench, search::bench, family::bench, join::bench, stats::bench] {
        bench(&mut criterion);
    }
    criterion.final_summary();
}
