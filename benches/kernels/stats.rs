//! The statistics of `mra-stats`, one call at a time.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput};
use mra_stats::correlation::{cross_rank, kendall, pearson, spearman};
use mra_stats::experiment::Comparison;
use mra_stats::formula::{Formula, Operation, mean_gradient};
use mra_stats::moments::{Moments, Shape};
use mra_stats::monitor::{Timeline, anomalies, change_points, forecast};
use mra_stats::{causal_impact, fdr, season, student, trend};
use rand::prelude::*;

use crate::columns::rng;

const LENGTHS: [usize; 3] = [180, 10_000, 100_000];
const WEEK: [f64; 7] = [0.0, 2.0, 3.0, 2.5, 1.0, -4.0, -5.0];
const SEASON: usize = WEEK.len();
const LEVEL: f64 = 0.95;

pub fn bench(criterion: &mut Criterion) {
    bench_correlations(criterion);
    bench_series(criterion);
    bench_causal_impact(criterion);
    bench_tests(criterion);
    bench_mean_gradient(criterion);
}

/// Times `kernel` on an `input` of each length.
fn by_length<I, O>(criterion: &mut Criterion, name: &str, input: impl Fn(usize) -> I, kernel: impl Fn(&I) -> O) {
    let mut group = criterion.benchmark_group(format!("stats/{name}"));
    // The slowest kernels take most of a second on the longest input.
    group.sample_size(10);
    for points in LENGTHS {
        let input = input(points);
        group.throughput(Throughput::Elements(points as u64));
        group.bench_function(BenchmarkId::from_parameter(points), |bencher| bencher.iter(|| kernel(black_box(&input))));
    }
    group.finish();
}

fn uniform(points: usize) -> Vec<f64> {
    rng().random_iter().take(points).collect()
}

fn pairs(points: usize) -> Vec<(f64, f64)> {
    rng().random_iter().take(points).map(|(x, noise): (f64, f64)| (x, x + noise)).collect()
}

/// Noise on a weekly pattern and a slow rise.
fn weekly(points: usize) -> Vec<f64> {
    let value = |(step, noise): (usize, f64)| 100.0 + 0.01 * step as f64 + WEEK[step % SEASON] + 3.0 * noise;
    uniform(points).into_iter().enumerate().map(value).collect()
}

fn walk(points: usize) -> Vec<f64> {
    let advance = |level: &mut f64, noise: f64| {
        *level += noise - 0.5;
        Some(*level)
    };
    uniform(points).into_iter().scan(0.0, advance).collect()
}

fn bench_correlations(criterion: &mut Criterion) {
    by_length(criterion, "pearson", pairs, |pairs| pearson(pairs).unwrap());
    by_length(criterion, "spearman", pairs, |pairs| spearman(pairs).unwrap());
    by_length(criterion, "kendall", pairs, |pairs| kendall(pairs).unwrap());
    by_length(criterion, "cross_rank", pairs, |pairs| {
        let (test, control) = pairs.split_at(pairs.len() / 2);
        cross_rank(test, control).unwrap()
    });
}

fn bench_series(criterion: &mut Criterion) {
    by_length(criterion, "season/hinted", weekly, |values| season::infer(values, &[SEASON, 365]));
    by_length(criterion, "season/unhinted", weekly, |values| season::infer(values, &[]));
    let on = |values: fn(usize) -> Vec<f64>, season: usize| {
        move |points| Timeline { values: values(points), season: Some(season), ..Timeline::default() }
    };
    let sparse = |points| uniform(points).into_iter().map(|draw| (20.0 * draw - 19.0).max(0.0)).collect();
    by_length(criterion, "anomalies", on(weekly, SEASON), |series| anomalies(series, 0.01).unwrap());
    by_length(criterion, "change_points/noise", on(uniform, 1), change_points);
    by_length(criterion, "change_points/walk", on(walk, 1), change_points);
    by_length(criterion, "change_points/mostly zero", on(sparse, 1), change_points);
    by_length(criterion, "change_points/weekly", on(weekly, SEASON), change_points);
    by_length(criterion, "forecast", on(weekly, SEASON), |series| forecast(series, 14, LEVEL).unwrap());
    let stepped = |points| (0..points).map(|step| step as f64).zip(weekly(points)).collect::<Vec<_>>();
    by_length(criterion, "trend", stepped, |points| trend::trend(points).unwrap());
}

fn bench_causal_impact(criterion: &mut Criterion) {
    let controlled = |points| {
        let control = walk(points);
        let values: Vec<f64> = weekly(points).iter().zip(&control).map(|(value, shared)| value + shared).collect();
        (values, control)
    };
    by_length(criterion, "causal_impact/summary", controlled, |(values, control)| {
        causal_impact::summary(values, &[control], values.len() * 5 / 6, SEASON, LEVEL).unwrap()
    });
    by_length(criterion, "causal_impact/one_step", controlled, |(values, control)| {
        causal_impact::pointwise(values, &[control], None, SEASON, LEVEL).unwrap()
    });
}

fn bench_tests(criterion: &mut Criterion) {
    by_length(criterion, "fdr", uniform, |p_values| fdr::benjamini_hochberg(p_values));

    const GROUPS: usize = 16;
    let rows = |points| {
        let mut rng = rng();
        let groups: Vec<usize> = (0..points).map(|_| rng.random_range(0..GROUPS)).collect();
        (groups, weekly(points), uniform(points))
    };
    by_length(criterion, "moments", rows, |(groups, x, y)| {
        let (shape, rows) = (Shape::of(2, 4), mra_cube::units::valid_rows(groups, None));
        let mut all = vec![0.0; GROUPS * shape.width()];
        shape.add_rows(&mut all, &[x, y], &rows);
        all
    });

    let (test, control) = (Moments::of_summary(900.0, 10.4, 9.0), Moments::of_summary(1_100.0, 10.0, 8.0));
    criterion.bench_function("stats/welch", |bencher| {
        bencher.iter(|| {
            let found = Comparison::auto(black_box(&test), black_box(&control)).unwrap();
            (found.p_value(), found.interval(LEVEL))
        });
    });

    let mut group = criterion.benchmark_group("stats/student");
    // Few degrees of freedom take a series, and many an asymptotic expansion.
    for freedom in [8.0, 2_000.0] {
        group.bench_function(BenchmarkId::new("two_sided_p", freedom), |bencher| {
            bencher.iter(|| student::two_sided_p(black_box(2.1), black_box(freedom)));
        });
        group.bench_function(BenchmarkId::new("critical", freedom), |bencher| {
            bencher.iter(|| student::critical(black_box(LEVEL), black_box(freedom)));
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
