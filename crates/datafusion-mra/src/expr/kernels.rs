//! The aggregates that the search computes itself, from states of its own.

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::AggregateFunction;
use mra_cube::{Aggregate, Quantile, Statistic};

use super::merges::Merge;
use super::moments_function::Over;

/// The search's own form of a call, for the input 0, and the arguments that make that input. Whether it
/// [takes their types](Aggregate::supports) is another matter.
pub(crate) fn kernel(call: &AggregateFunction) -> Option<(Aggregate, &[Expr])> {
    let AggregateFunction { func, params } = call;
    let first = params.args.get(..1)?;
    let quantile = |kind: fn(u64) -> Quantile| {
        let share = f64::try_from(params.args.get(1)?.as_literal()?.cast_to(&DataType::Float64).ok()?).ok()?;
        let share = if params.order_by.first().is_some_and(|sort| !sort.asc) { 1.0 - share } else { share };
        (0.0..=1.0).contains(&share).then_some(Aggregate::Quantile(0, kind(share.to_bits())))
    };
    let aggregate = match (Merge::of(func), func.name()) {
        (Some(Merge::Count | Merge::Sum), _) => Aggregate::Sum(0),
        (Some(Merge::DistinctCount), _) => Aggregate::Distinct(0),
        (Some(Merge::Median), _) => Aggregate::Quantile(0, Quantile::Median),
        (Some(Merge::Percentile), _) => quantile(Quantile::Share)?,
        (Some(Merge::OrderStatistics | Merge::OrderStatisticsOfValues), _) => quantile(Quantile::ForTest)?,
        (Some(Merge::Moments), _) => Aggregate::Moment(0, Statistic::State),
        (Some(Merge::Rows | Merge::Values), _) => Aggregate::Values(0),
        _ if Over::of(func) == Some(Over::Rows) => return Some((Aggregate::Moment(0, Statistic::State), &params.args)),
        _ if !all_default_aggregate_functions().contains(func) => return None,
        (_, "min") => Aggregate::Min(0),
        (_, "max") => Aggregate::Max(0),
        (_, "count") if params.args.len() > 1 => return None,
        (_, "count") if params.distinct => Aggregate::Distinct(0),
        _ if params.distinct => return None,
        (_, "count") => Aggregate::Count(0),
        (_, "sum") => Aggregate::Sum(0),
        (_, "avg") => Aggregate::Mean(0),
        (_, "approx_distinct") => Aggregate::Distinct(0),
        (_, "median" | "approx_median") => Aggregate::Quantile(0, Quantile::Median),
        (_, "percentile_cont" | "approx_percentile_cont") => quantile(Quantile::Share)?,
        (_, name) => return Some((Aggregate::Moment(0, statistic_named(name)?), &params.args)),
    };
    Some((aggregate, first))
}

/// What the DataFusion function of this name reads from moments.
pub(super) fn statistic_named(name: &str) -> Option<Statistic> {
    let of_sample = !name.ends_with("_pop");
    Some(match name {
        "var" | "var_pop" | "covar_samp" | "covar_pop" => Statistic::Variance { of_sample },
        "stddev" | "stddev_pop" => Statistic::Deviation { of_sample },
        "corr" => Statistic::Correlation,
        "regr_count" => Statistic::Count,
        "regr_r2" => Statistic::Determination,
        "regr_slope" => Statistic::Slope,
        "regr_intercept" => Statistic::Intercept,
        "regr_avgy" => Statistic::Mean(0),
        "regr_avgx" => Statistic::Mean(1),
        "regr_syy" => Statistic::Products(0, 0),
        "regr_sxy" => Statistic::Products(0, 1),
        "regr_sxx" => Statistic::Products(1, 1),
        _ => return None,
    })
}

/// Whether a call counts every row, as `count(*)` does, but for any filter.
pub(crate) fn counts_rows(call: &AggregateFunction) -> bool {
    let is_a_value = |argument: &Expr| argument.as_literal().is_some_and(|value| !value.is_null());
    matches!(kernel(call), Some((Aggregate::Count(_), [only])) if is_a_value(only))
}
