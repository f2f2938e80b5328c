//! The statistics of `mra-stats`, one call at a time.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput};
use mra_stats::correlation::pearson;
use mra_stats::formula::{Formula, Operation, mean_gradient};
use rand::prelude::*;

use crate::columns::rng;

pub fn bench(criterion: &mut Criterion) {
    bench_pearson(criterion);
    bench_mean_gradient(criterion);
}

fn bench_pearson(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("stats/pearson");
    for points in [30, 180, 10_000] {
        let pairs: Vec<(f64, f64)> =
            rng().random_iter().take(points).map(|(x, noise): (f64, f64)| (x, x + noise)).collect();
        group.throughput(Throughput::Elements(points as u64));
        group.bench_function(BenchmarkId::from_parameter(points), |bencher| {
            bencher.iter(|| pearson(black_box(&pairs)).unwrap());
        });
    }
    group.finish();
}

fn bench_mean_gradient(criterion: &mut Criterion) {
    let ratio = Formula::combine(Operation::Divide, Formula::Variable(0), Formula::Variable(1));
    let to = [1200.0, 520.0];
    let mut group = criterion.benchmark_group("stats/mean_gradient");
    // A denominator that starts near zero makes the quadrature halve its panels many times.
    for (name, from) in [("ratio", [1000.0, 500.0]), ("ratio_near_pole", [1000.0, 1e-6])] {
        group.bench_function(name, |bencher| bencher.iter(|| mean_gradient(&ratio, black_box(&from), &to).unwrap()));
    }
    group.finish();
}
