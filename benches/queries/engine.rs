//! A context with MRA installed and the tables registered.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::tables;

/// The two queries add their floats in different orders.
const TOLERANCE: f64 = 1e-8;

pub struct Engine {
    context: SessionContext,
    runtime: Runtime,
    /// Dropping it deletes the Parquet files.
    _folder: TempDir,
}

impl Engine {
    /// Writes `ads`, with `rows` rows, and `survey`.
    pub fn new(rows: usize) -> Self {
        let (context, runtime, folder) = (SessionContext::new(), Runtime::new().unwrap(), TempDir::new().unwrap());
        datafusion_mra::install(&context);
        for (name, table) in [("ads", tables::ads(rows)), ("survey", tables::survey())] {
            let path = folder.path().join(format!("{name}.parquet"));
            tables::write(&table, &path);
            let options = ParquetReadOptions::default();
            runtime.block_on(context.register_parquet(name, path.to_str().unwrap(), options)).unwrap();
        }
        Self { context, runtime, _folder: folder }
    }

    /// The one row of numbers that `sql` gives.
    pub fn answer(&self, sql: &str) -> Vec<f64> {
        let batches = self.runtime.block_on(async { self.context.sql(sql).await?.collect().await });
        let batches = batches.unwrap_or_else(|error| panic!("{error}\n{sql}"));
        assert_eq!(batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 1, "expected one row from\n{sql}");
        let number = |column: &ArrayRef| {
            assert_eq!(column.null_count(), 0, "expected no NULL from\n{sql}");
            cast(column, &DataType::Float64).unwrap().as_primitive::<Float64Type>().value(0)
        };
        batches.iter().filter(|batch| batch.num_rows() > 0).flat_map(|batch| batch.columns()).map(number).collect()
    }

    pub fn assert_same_answer(&self, mra: &str, plain: &str) {
        let (found, expected) = (self.answer(mra), self.answer(plain));
        let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= TOLERANCE * b.abs();
        assert!(
            found.len() == expected.len() && found.iter().zip(&expected).all(is_close),
            "plain SQL gives {expected:?}, but this gives {found:?}:\n{mra}"
        );
    }
}
