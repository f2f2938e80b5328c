//! The built-in transformations, each a thin adapter over `mra-stats`.
//!
//! They use only the public interface: `tests/integration/layout.rs` compiles them as a user's crate would.

mod ab_test;
mod anomalies;
mod arm_shares;
mod arms;
mod causal_impact;
mod change_points;
mod compare_arms;
mod contribution;
mod correlation;
mod cross_rank_correlation;
mod diff;
mod divergence;
mod experiment;
mod factor_effects;
mod feature;
mod forecast;
mod frequent_itemset;
mod mean;
mod mix_rate;
mod sample_ratio;
mod series;
mod sql;
mod trend;
mod versus;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};

use crate::transformations::{Arguments, FeatureBatch, Input, OutputColumn, Points, SliceTransformation};

pub(crate) fn all() -> Vec<Arc<dyn SliceTransformation>> {
    vec![
        Arc::new(ab_test::AbTest),
        Arc::new(anomalies::Anomalies),
        Arc::new(causal_impact::CausalImpact),
        Arc::new(change_points::ChangePoints),
        Arc::new(compare_arms::CompareArms),
        Arc::new(contribution::Contribution),
        Arc::new(correlation::Correlation),
        Arc::new(cross_rank_correlation::CrossRankCorrelation),
        Arc::new(diff::Diff),
        Arc::new(divergence::Divergence),
        Arc::new(factor_effects::FactorEffects),
        Arc::new(feature::FeatureColumns),
        Arc::new(forecast::Forecast),
        Arc::new(frequent_itemset::FrequentItemset),
        Arc::new(mix_rate::MixRate),
        Arc::new(sample_ratio::SampleRatio),
        Arc::new(sql::Sql),
        Arc::new(trend::Trend),
        Arc::new(versus::Versus),
    ]
}

/// An argument that must be between 0 and 1, both excluded.
fn probability(arguments: &Arguments, name: &str, default: f64) -> Result<f64> {
    match arguments.number(name)?.unwrap_or(default) {
        share if share > 0.0 && share < 1.0 => Ok(share),
        other => plan_err!("{name} must be above 0 and below 1, such as {default}; not {other}"),
    }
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
fn statistic<T, E>(results: &[Result<T, E>], read: impl Fn(&T) -> f64) -> ArrayRef {
    floats(results.iter().map(|result| result.as_ref().map_or(f64::NAN, &read)))
}

fn skip_reason_column() -> OutputColumn {
    OutputColumn::added("skip_reason", DataType::Utf8)
}

fn skip_reasons<T>(results: &[Result<T, impl Copy + Into<&'static str>>]) -> ArrayRef {
    Arc::new(results.iter().map(|result| result.as_ref().err().map(|&skip| skip.into())).collect::<StringArray>())
}

fn count_column(name: &str) -> OutputColumn {
    OutputColumn::added(name, DataType::Int64)
}

fn counts(counts: impl IntoIterator<Item = usize>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(counts.into_iter().map(|count| count as i64)))
}

/// The type that sums of `input` are given in.
fn sum_type(input: &Input) -> DataType {
    if input.field().data_type().is_integer() { DataType::Int64 } else { DataType::Float64 }
}

/// Sums of `input`, as a column of its [`sum_type`].
fn summed(sums: Vec<f64>, input: &Input) -> Result<ArrayRef> {
    Ok(cast_with_options(&floats(sums), &sum_type(input), &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// A p-value above this is not worth a warning that it is too small.
const NOTABLE: f64 = 0.1;

/// A point of a series, held against what was expected of it.
struct Judged {
    numbers: [f64; 4],
    is_anomaly: Option<bool>,
}

impl Judged {
    /// The time, the metric, the numbers, `is_anomaly` and `skip_reason`.
    fn table(run: &series::Run, Points { offsets, mut columns, results, .. }: Points<Self>) -> Result<FeatureBatch> {
        let judged = || results.iter().map(|result| result.as_ref().ok()?.as_ref());
        columns.extend(
            (0..4).map(|column| floats(judged().map(|point| point.map_or(f64::NAN, |point| point.numbers[column])))),
        );
        columns.push(Arc::new(judged().map(|point| point?.is_anomaly).collect::<BooleanArray>()));
        columns.push(skip_reasons(&results));
        run.finish(offsets, columns)
    }
}
