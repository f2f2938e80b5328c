//! Benchmarks of whole queries, from SQL text to the answer, each beside its peer in plain DataFusion SQL.
//!
//! They time planning and execution in a `SessionContext`, with the system allocator. A group holds `mra` and its peer,
//! `plain`. `MRA_BENCH_ROWS` sets the size of `ads`, which is 1,000,000 rows by default.

mod engine;
mod tables;
mod workloads;

use std::cell::LazyCell;
use std::env::{self, VarError};
use std::sync::Once;

use criterion::{Criterion, SamplingMode};

use crate::engine::Engine;
use crate::workloads::{Workload, workloads};

fn rows() -> usize {
    match env::var("MRA_BENCH_ROWS") {
        Err(VarError::NotPresent) => 1_000_000,
        text => (text.ok().and_then(|text| text.parse().ok()).filter(|&rows| rows >= 1000))
            .expect("MRA_BENCH_ROWS must be a whole number, at least 1000"),
    }
}

fn main() {
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    let rows = rows();
    // The files and the checks wait for first use, so that `--list` and filters skip them.
    let engine = LazyCell::new(|| Engine::new(rows));
    for Workload { name, mra, plain } in workloads(rows) {
        let checked = Once::new();
        let mut group = criterion.benchmark_group(name);
        group.sampling_mode(SamplingMode::Flat);
        for (label, sql) in [("mra", Some(&mra)), ("plain", plain.as_ref())] {
            let Some(sql) = sql else { continue };
            group.bench_function(label, |bencher| {
                let engine = &*engine;
                if let Some(plain) = &plain {
                    checked.call_once(|| engine.assert_same_answer(&mra, plain));
                }
                bencher.iter(|| engine.answer(sql));
            });
        }
        group.finish();
    }
    criterion.final_summary();
}
