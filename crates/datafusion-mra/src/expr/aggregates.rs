//! Recognising the aggregates whose algebra is known.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions_aggregate::{average, bool_and_or, count, min_max, sum};
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams};
use datafusion::logical_expr::{Expr, cast, when};

use itertools::Itertools;

use super::{Merge, divide, replace};

/// DataFusion's own functions, and those that merge their states in cells. A host's function of the same name is not one of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Builtin {
    Count,
    CountDistinct,
    Sum,
    Avg,
    Min,
    Max,
}

/// Which builtin `expr` calls, with its one argument and its other parameters.
pub(crate) fn builtin(expr: &Expr) -> Option<(Builtin, &Expr, &AggregateFunctionParams)> {
    let (func, params) = match expr {
        Expr::Alias(alias) => return builtin(&alias.expr),
        Expr::AggregateFunction(AggregateFunction { func, params }) => (func, params),
        _ => return None,
    };
    let kind = match params.distinct {
        _ if matches!(Merge::of(func), Some(Merge::Count | Merge::Sum)) => Builtin::Sum,
        _ if Merge::of(func) == Some(Merge::DistinctCount) => Builtin::CountDistinct,
        false if *func == count::count_udaf() => Builtin::Count,
        true if *func == count::count_udaf() => Builtin::CountDistinct,
        false if *func == sum::sum_udaf() => Builtin::Sum,
        false if *func == average::avg_udaf() => Builtin::Avg,
        _ if *func == min_max::min_udaf() => Builtin::Min,
        _ if *func == min_max::max_udaf() => Builtin::Max,
        _ => return None,
    };
    let [argument] = &params.args[..] else { return None };
    Some((kind, argument, params))
}

/// A `bool_or` or a `bool_and`, as the sum of the rows that decide it.
pub(crate) struct CountedFlags {
    /// How many rows are true for `bool_or`, and how many are false for `bool_and`.
    pub sum: Expr,
    pub is_any: bool,
    pub argument: Expr,
}

impl CountedFlags {
    pub fn of(expr: &Expr) -> Option<Self> {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = expr else { return None };
        let is_any = *func == bool_and_or::bool_or_udaf();
        let ([argument], true) = (&params.args[..], is_any || *func == bool_and_or::bool_and_udaf()) else {
            return None;
        };
        let decides = if is_any { argument.clone() } else { !argument.clone() };
        let args = vec![cast(decides, DataType::Int64)];
        let params = AggregateFunctionParams { args, distinct: false, order_by: Vec::new(), ..params.clone() };
        let sum = Expr::AggregateFunction(AggregateFunction { func: sum::sum_udaf(), params });
        Some(Self { sum, is_any, argument: argument.clone() })
    }
}

/// Whether `expr` is a sum or a count, so that its values for disjoint rows add up.
pub(crate) fn is_additive(expr: &Expr) -> bool {
    matches!(builtin(uncast(expr)), Some((Builtin::Count | Builtin::Sum, ..)))
}

/// For a distinct count, its argument where its filter holds, and NULL elsewhere.
pub(crate) fn counted_value(expr: &Expr) -> Result<Option<Expr>> {
    let Some((Builtin::CountDistinct, argument, params)) = builtin(expr) else { return Ok(None) };
    params.filter.iter().try_fold(argument.clone(), |value, filter| when(*filter.clone(), value).end()).map(Some)
}

/// The outermost aggregate calls in `expr`.
pub(crate) fn aggregates_in(expr: &Expr) -> Vec<&Expr> {
    let mut found = Vec::new();
    // The closure never fails.
    let _ = expr.apply(|part| {
        let is_aggregate = matches!(part, Expr::AggregateFunction(_));
        found.extend(is_aggregate.then_some(part));
        Ok(if is_aggregate { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
    });
    found
}

/// For an `avg`: the count, the sum and the maximum of its values. For anything else, nothing.
pub(crate) fn totals_behind(expr: &Expr) -> Vec<Expr> {
    let Some((Builtin::Avg, argument, params)) = builtin(uncast(expr)) else { return Vec::new() };
    let params = AggregateFunctionParams {
        args: vec![cast(uncast(argument).clone(), DataType::Float64)],
        order_by: Vec::new(),
        ..params.clone()
    };
    [count::count_udaf(), sum::sum_udaf(), min_max::max_udaf()]
        .map(|func| Expr::AggregateFunction(AggregateFunction { func, params: params.clone() }))
        .into()
}

/// `expr` with each `avg` spelt as a sum over a count.
pub(crate) fn as_sums(expr: Expr) -> Result<Expr> {
    replace(expr, |part| Ok(totals_behind(part).into_iter().next_tuple().map(|(count, sum)| divide(sum, count))))
}

/// What a metric is divided by, if it is a ratio or an `avg`, whatever constant multiplies it.
pub(crate) fn denominator(metric: Expr) -> Result<Option<Expr>> {
    let metric = as_sums(metric)?;
    let mut ratio = uncast(&metric);
    while let Expr::BinaryExpr(product) = ratio
        && product.op == datafusion::logical_expr::Operator::Multiply
    {
        ratio = match (product.left.as_literal(), product.right.as_literal()) {
            (Some(_), _) => uncast(&product.right),
            (_, Some(_)) => uncast(&product.left),
            _ => return Ok(None),
        };
    }
    Ok(super::division(ratio).map(|(_, below)| uncast(super::unguarded(uncast(below))).clone()))
}

/// `expr` without aliases and casts to `DOUBLE` around it.
pub(super) fn uncast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast(cast) if cast.field.data_type() == &DataType::Float64 => uncast(&cast.expr),
        Expr::Alias(alias) => uncast(&alias.expr),
        other => other,
    }
}

/// `expr` with its aggregates taken only over the rows where `condition` holds.
pub(crate) fn restricted(expr: Expr, condition: &Expr) -> Result<Expr> {
    replace(expr, |part| {
        let Expr::AggregateFunction(mut aggregate) = part.clone() else { return Ok(None) };
        let filter = aggregate.params.filter.take().map_or(condition.clone(), |filter| filter.and(condition.clone()));
        aggregate.params.filter = Some(Box::new(filter));
        Ok(Some(Expr::AggregateFunction(aggregate)))
    })
}
