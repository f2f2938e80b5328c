//! The built-in transformations, each a thin adapter over `mra-stats`.

mod contribution;
mod correlation;
mod feature;
mod frequent_itemset;
mod sql;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, StringArray};
use datafusion::arrow::datatypes::DataType;
use mra_stats::Skip;

use super::{OutputColumn, SliceTransformation};

pub(super) fn all() -> Vec<Arc<dyn SliceTransformation>> {
    vec![
        Arc::new(contribution::Contribution),
        Arc::new(correlation::Correlation),
        Arc::new(feature::Feature),
        Arc::new(frequent_itemset::FrequentItemset),
        Arc::new(sql::Sql),
    ]
}

/// Added columns of floats.
fn float_columns<const N: usize>(names: [&str; N]) -> Vec<OutputColumn> {
    names.map(|name| OutputColumn::added(name, DataType::Float64)).into()
}

/// The statistics use NaN for what cannot be computed, and SQL uses NULL.
fn floats(values: impl IntoIterator<Item = f64>) -> ArrayRef {
    Arc::new(values.into_iter().map(|value| (!value.is_nan()).then_some(value)).collect::<Float64Array>())
}

/// One statistic of each slice that was not skipped.
fn statistic<T>(results: &[Result<T, Skip>], read: impl Fn(&T) -> f64) -> ArrayRef {
    floats(results.iter().map(|result| result.as_ref().map_or(f64::NAN, &read)))
}

fn skip_reason_column() -> OutputColumn {
    OutputColumn::added("skip_reason", DataType::Utf8)
}

fn skip_reasons<'a, T: 'a>(results: impl IntoIterator<Item = &'a Result<T, Skip>>) -> ArrayRef {
    Arc::new(results.into_iter().map(|result| result.as_ref().err().map(|skip| skip.reason())).collect::<StringArray>())
}
