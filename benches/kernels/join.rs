//! `nested::outer_join`, which `flatten` runs on the feature tables of each slice.

use std::sync::Arc;

use criterion::{Criterion, Throughput};
use datafusion::arrow::array::{ArrayRef, Date32Array};
use mra_cube::nested::{JoinSide, outer_join};
use rand::prelude::*;

use crate::columns::rng;

const SLICES: usize = 1000;
const DAYS: i32 = 180;

/// The offsets and dates of a daily series for each slice, which has `share` of the days.
fn series(rng: &mut StdRng, share: f64) -> (Vec<i32>, ArrayRef) {
    let (mut offsets, mut dates) = (vec![0], Vec::new());
    for _ in 0..SLICES {
        dates.extend((0..DAYS).filter(|_| rng.random_bool(share)));
        offsets.push(dates.len() as i32);
    }
    (offsets, Arc::new(Date32Array::from(dates)))
}

fn side((offsets, dates): &(Vec<i32>, ArrayRef)) -> JoinSide<'_> {
    JoinSide { offsets, keys: vec![(0, Arc::clone(dates))] }
}

pub fn bench(criterion: &mut Criterion) {
    let rng = &mut rng();
    let [full, gappy, other_gappy] = [1.0, 0.7, 0.7].map(|share| series(rng, share));
    let one_each = Vec::from_iter(0..=SLICES as i32);
    let cases = [
        ("same_dates", [side(&full), side(&full)]),
        ("different_dates", [side(&gappy), side(&other_gappy)]),
        ("series_and_total", [side(&full), JoinSide { offsets: &one_each, keys: Vec::new() }]),
    ];
    let mut group = criterion.benchmark_group("outer_join");
    for (name, sides) in cases {
        group.throughput(Throughput::Elements(sides.iter().map(|side| side.offsets[SLICES] as u64).sum()));
        group.bench_function(name, |bencher| bencher.iter(|| outer_join(SLICES, &sides).unwrap()));
    }
    group.finish();
}
