//! `Cube::search` alone: loading is not timed, and regions are counted but not decoded.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use criterion::{BatchSize, Bencher, Criterion, SamplingMode};
use datafusion::arrow::array::{ArrayRef, Float64Array};
use mra_cube::{Aggregate, Bound, Cube, Family, Goal, Quantity, Regions, Sink, Spec, Stopped, Strategy, Threshold};
use rand::prelude::*;

use crate::columns::{correlated, load, rng, skewed};

/// One thread keeps the figures comparable between machines.
const THREADS: usize = 1;

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("search");
    group.sampling_mode(SamplingMode::Flat).sample_size(20);
    group.bench_function("wide_shallow", |bencher| Lattice::wide_shallow().time(bencher));
    group.bench_function("deep_narrow", |bencher| Lattice::deep_narrow().time(bencher));
    group.finish();
}

struct Lattice {
    dimensions: Vec<ArrayRef>,
    summed: Vec<ArrayRef>,
    max_degree: usize,
    least_rows: usize,
}

impl Lattice {
    /// Many rows and values but few levels, where the cost is in passes over the rows.
    fn wide_shallow() -> Self {
        let (rng, rows) = (&mut rng(), 250_000);
        let cardinalities = [4, 5, 6, 8, 10, 15, 20, 30, 50, 100, 400, 2000];
        let dimensions = cardinalities.map(|cardinality| Arc::new(skewed(rng, rows, cardinality)) as ArrayRef);
        let cost = Float64Array::from_iter_values((0..rows).map(|_| rng.random()));
        Self { dimensions: dimensions.into(), summed: vec![Arc::new(cost)], max_degree: 3, least_rows: rows / 1000 }
    }

    /// Few rows and values but many levels, where the cost is in each region's overhead.
    fn deep_narrow() -> Self {
        let (rows, columns) = (5000, 20);
        let dimensions = correlated(&mut rng(), rows, columns);
        Self { dimensions, summed: Vec::new(), max_degree: columns, least_rows: rows / 10 }
    }

    fn time(&self, bencher: &mut Bencher) {
        let types = |columns: &[ArrayRef]| columns.iter().map(|column| column.data_type().clone()).collect();
        let spec = Spec {
            dimensions: types(&self.dimensions),
            inputs: types(&self.summed),
            aggregates: (0..self.summed.len()).map(Aggregate::Sum).chain([Aggregate::Rows]).collect(),
            bounded: vec![Aggregate::Rows],
            ..Spec::default()
        };
        let family = Family::subsets(&Vec::from_iter(0..self.dimensions.len())).up_to_degree(self.max_degree).unwrap();
        let bound = Bound::Compare(Quantity::Aggregate(Aggregate::Rows), Threshold::AtLeast(self.least_rows as f64));
        let goal = Goal { bound, ..Goal::all_of(family) };
        let threads = mra_cube::Threads::new(THREADS).unwrap();
        let cube = || Cube::new(&spec, vec![load(&spec, &self.dimensions, &self.summed)], &threads).unwrap();
        let search = |cube: Cube| {
            let counter = Counter::default();
            cube.search(&goal, Strategy::DepthFirst, &counter).unwrap();
            assert_ne!(counter.0.into_inner(), 0, "the search found no region");
        };
        bencher.iter_batched(cube, search, BatchSize::PerIteration);
    }
}

#[derive(Default)]
struct Counter(AtomicUsize);

impl Sink for Counter {
    fn batch_size(&self) -> usize {
        8192
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        self.0.fetch_add(regions.len(), Ordering::Relaxed);
        Ok(())
    }

    fn progress(&self, _evaluated: u64, _pruned: u64) -> Result<(), Stopped> {
        Ok(())
    }
}
