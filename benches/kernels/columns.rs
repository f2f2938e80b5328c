//! Seeded columns, cut into batches as a scan would deliver them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use mra_cube::{AggregateInput, Loader, Spec};
use rand::prelude::*;

/// DataFusion's default.
const BATCH_ROWS: usize = 8192;

pub fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

/// Integers below `cardinality`, with roughly Zipf's frequencies.
pub fn skewed(rng: &mut StdRng, rows: usize, cardinality: u32) -> Int64Array {
    Int64Array::from_iter_values((0..rows).map(|_| f64::from(cardinality + 1).powf(rng.random()) as i64 - 1))
}

/// Columns that mostly follow a hidden class of each row, so that long regions stay frequent.
pub fn correlated(rng: &mut StdRng, rows: usize, columns: usize) -> Vec<ArrayRef> {
    let classes = skewed(rng, rows, 4);
    let column = |_| {
        let usual: [i64; 4] = std::array::from_fn(|_| rng.random_range(0..3));
        let value = |&class| if rng.random_bool(0.85) { usual[class as usize] } else { rng.random_range(0..6) };
        Arc::new(Int64Array::from_iter_values(classes.values().iter().map(value))) as ArrayRef
    };
    (0..columns).map(column).collect()
}

/// A loader that has read all the rows of the columns.
pub fn load(spec: &Spec, dimensions: &[ArrayRef], inputs: &[ArrayRef]) -> Loader {
    let mut loader = Loader::new(spec);
    let rows = dimensions[0].len();
    for start in (0..rows).step_by(BATCH_ROWS) {
        let length = BATCH_ROWS.min(rows - start);
        let cut = |column: &ArrayRef| column.slice(start, length);
        let dimensions: Vec<_> = dimensions.iter().map(cut).collect();
        let inputs: Vec<_> = inputs.iter().map(|column| AggregateInput::new(cut(column), None)).collect();
        loader.push(length, &dimensions, &[], &inputs).unwrap();
    }
    loader
}
