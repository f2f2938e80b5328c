//! The operations on families of schemas that planning a query needs.

use std::hint::black_box;
use std::ops::Range;

use criterion::Criterion;
use mra_cube::Family;

fn cube(attributes: Range<usize>, max_degree: usize) -> Family {
    Family::subsets(&Vec::from_iter(attributes)).up_to_degree(max_degree).unwrap()
}

pub fn bench(criterion: &mut Criterion) {
    let (left, right, small) = (cube(0..50, 4), cube(25..75, 3), cube(0..12, 3));
    let listed: Vec<Family> = small.schemas().map(|schema| Family::single(&schema)).collect();
    let reversed: Vec<Option<usize>> = (0..50).rev().map(Some).collect();

    let mut group = criterion.benchmark_group("family");
    group.bench_function("up_to_degree", |bencher| bencher.iter(|| cube(0..50, black_box(4))));
    group.bench_function("any_of", |bencher| bencher.iter(|| Family::any_of(black_box(&listed)).unwrap()));
    group.bench_function("union", |bencher| bencher.iter(|| black_box(&left).union(&right).unwrap()));
    group.bench_function("difference", |bencher| bencher.iter(|| black_box(&left).difference(&right).unwrap()));
    group.bench_function("product", |bencher| bencher.iter(|| black_box(&left).product(&right).unwrap()));
    group.bench_function("renumber", |bencher| bencher.iter(|| black_box(&left).renumber(&reversed).unwrap()));
    group.bench_function("schemas", |bencher| bencher.iter(|| black_box(&small).schemas().collect::<Vec<_>>()));
    group.finish();
}
