//! Coding one column with `Loader::push`.

use std::sync::Arc;

use criterion::{BenchmarkId, Criterion, Throughput};
use datafusion::arrow::array::{ArrayRef, StringArray, StringViewArray};
use mra_cube::{Aggregate, Spec};

use crate::columns::{load, rng, skewed};

const ROWS: usize = 250_000;

pub fn bench(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("loader");
    group.throughput(Throughput::Elements(ROWS as u64));
    for cardinality in [8, 2000, 100_000] {
        let codes = skewed(&mut rng(), ROWS, cardinality);
        let text = |prefix: &'static str| codes.values().iter().map(move |code| format!("{prefix}{code}"));
        // A view holds up to 12 bytes inline, and points to anything longer.
        let columns: [(&str, ArrayRef); 4] = [
            ("int64", Arc::new(codes.clone())),
            ("utf8", Arc::new(StringArray::from_iter_values(text("site-")))),
            ("short_view", Arc::new(StringViewArray::from_iter_values(text("site-")))),
            ("long_view", Arc::new(StringViewArray::from_iter_values(text("publisher/site-")))),
        ];
        for (name, column) in columns {
            let dimensions = vec![column.data_type().clone()];
            let spec = Spec { dimensions, aggregates: vec![Aggregate::Rows], ..Spec::default() };
            group.bench_with_input(BenchmarkId::new(name, cardinality), &[column], |bencher, columns| {
                bencher.iter(|| load(&spec, columns, &[]));
            });
        }
    }
    group.finish();
}
