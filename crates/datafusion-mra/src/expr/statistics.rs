//! Recognising the aggregates that the search computes from moments or from ranks.

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::AggregateFunction;
use mra_cube::{Aggregate, Quantile, Statistic};

use super::moments_function::Over;

/// The search's own form of a call, for the input 0, and the arguments that make that input.
pub(crate) fn as_statistic(call: &AggregateFunction) -> Option<(Aggregate, &[Expr])> {
    let AggregateFunction { func, params } = call;
    if params.distinct {
        return None;
    } else if **func == Over::Rows.function() {
        return Some((Aggregate::Moment(0, Statistic::State), &params.args));
    } else if !all_default_aggregate_functions().contains(func) {
        return None;
    }
    let (first, of_sample) = (params.args.get(..1)?, !func.name().ends_with("_pop"));
    let statistic = match func.name() {
        "avg" => return Some((Aggregate::Mean(0), first)),
        "approx_distinct" => return Some((Aggregate::Distinct(0), first)),
        "median" | "approx_median" => return Some((Aggregate::Quantile(0, Quantile::Median), first)),
        "percentile_cont" | "approx_percentile_cont" => {
            let share = f64::try_from(params.args.get(1)?.as_literal()?.cast_to(&DataType::Float64).ok()?).ok()?;
            let share = if params.order_by.first().is_some_and(|sort| !sort.asc) { 1.0 - share } else { share };
            return (0.0..=1.0)
                .contains(&share)
                .then_some((Aggregate::Quantile(0, Quantile::Share(share.to_bits())), first));
        }
        "var" | "var_pop" | "covar_samp" | "covar_pop" => Statistic::Variance { of_sample },
        "stddev" | "stddev_pop" => Statistic::Deviation { of_sample },
        "corr" => Statistic::Correlation,
        "regr_r2" => Statistic::Determination,
        "regr_slope" => Statistic::Slope,
        "regr_intercept" => Statistic::Intercept,
        "regr_avgy" => Statistic::Mean(0),
        "regr_avgx" => Statistic::Mean(1),
        "regr_syy" => Statistic::Products(0, 0),
        "regr_sxy" => Statistic::Products(0, 1),
        "regr_sxx" => Statistic::Products(1, 1),
        _ => return None,
    };
    Some((Aggregate::Moment(0, statistic), &params.args))
}
