//! The seeded synthetic tables that the workloads read.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array};
use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use rand::prelude::*;

/// The text columns of `ads`, with their cardinalities.
pub const DIMENSIONS: [(&str, usize); 12] = [
    ("tier", 4),
    ("device", 6),
    ("browser", 8),
    ("channel", 10),
    ("country", 50),
    ("os", 5),
    ("audience", 15),
    ("placement", 20),
    ("locale", 30),
    ("city", 100),
    ("campaign", 400),
    ("publisher", 2000),
];
pub const SURVEY_ROWS: usize = 5000;
pub const QUESTIONS: usize = 20;

/// 2025-01-01, in days since 1970.
const FIRST_DATE: i32 = 20_089;
const DAYS: i32 = 180;
const FIRST_TEST_DAY: i32 = 150;

/// An ad log in which a click costs more on one device during the test period.
pub fn ads(rows: usize) -> RecordBatch {
    let rng = &mut StdRng::seed_from_u64(1);
    let codes = DIMENSIONS.map(|(_, cardinality)| Vec::from_iter((0..rows).map(|_| skewed(rng, cardinality))));
    let [_, devices, ..] = &codes;
    let days = Vec::from_iter((0..rows).map(|_| rng.random_range(0..DAYS)));
    let is_test = Vec::from_iter(days.iter().map(|&day| day >= FIRST_TEST_DAY));
    let clicks = Vec::from_iter((0..rows).map(|_| rng.random_range(1..8_i64)));
    let cost = (0..rows).map(|row| {
        let rise = if is_test[row] && devices[row] == 1 { 1.5 } else { 1.0 };
        (clicks[row] as f64 * rng.random_range(20.0..180.0) * rise).round() / 100.0
    });
    let cost = Float64Array::from_iter_values(cost);
    let facts: [(&str, ArrayRef); 4] = [
        ("date", Arc::new(Date32Array::from_iter_values(days.iter().map(|day| FIRST_DATE + day)))),
        ("is_test", Arc::new(BooleanArray::from(is_test))),
        ("clicks", Arc::new(Int64Array::from(clicks))),
        ("cost", Arc::new(cost)),
    ];
    let dimensions = DIMENSIONS.iter().zip(&codes).map(|(&(name, _), codes)| (name, text(name, codes)));
    RecordBatch::try_from_iter(dimensions.chain(facts)).unwrap()
}

/// Answers `q0`, `q1`, … that mostly follow a hidden class of each row, so that long itemsets stay frequent.
pub fn survey() -> RecordBatch {
    let rng = &mut StdRng::seed_from_u64(2);
    let classes = Vec::from_iter((0..SURVEY_ROWS).map(|_| skewed(rng, 4)));
    let column = |question| {
        let usual: [usize; 4] = std::array::from_fn(|_| rng.random_range(0..3));
        let answer = |&class: &usize| if rng.random_bool(0.85) { usual[class] } else { rng.random_range(0..6) };
        (format!("q{question}"), text("answer", &Vec::from_iter(classes.iter().map(answer))))
    };
    RecordBatch::try_from_iter((0..QUESTIONS).map(column)).unwrap()
}

pub fn write(table: &RecordBatch, path: &Path) {
    // A row group is read by one thread, and by default a million rows would make just one.
    let properties =
        WriterProperties::builder().set_compression(Compression::SNAPPY).set_max_row_group_row_count(Some(125_000));
    let mut writer =
        ArrowWriter::try_new(File::create(path).unwrap(), table.schema(), Some(properties.build())).unwrap();
    writer.write(table).unwrap();
    writer.close().unwrap();
}

/// A number below `cardinality`, with roughly Zipf's frequencies.
fn skewed(rng: &mut StdRng, cardinality: usize) -> usize {
    (cardinality as f64 + 1.0).powf(rng.random()) as usize - 1
}

fn text(prefix: &str, codes: &[usize]) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(codes.iter().map(|code| format!("{prefix}-{code}"))))
}
