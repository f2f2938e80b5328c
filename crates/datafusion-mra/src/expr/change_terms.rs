//! What each row adds to the metric of a change.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::core::expr_fn::greatest;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, cast, lit, when};
use mra_explain::Term;

use super::{Builtin, builtin, divide, division, is_constant, spelling, unguarded};

/// The [products](Term::PRODUCTS) of a row that adds `y` to the numerator and `n` to the denominator. The rows of one counted
/// value move together, so their squares count as many times as there are of them, which is `repeats`.
pub(crate) fn change_products(y: &Expr, n: &Expr, repeats: Option<&Expr>) -> [Expr; Term::PRODUCTS.len()] {
    let factor = |term: &Term| match term {
        Term::Denominator => n.clone(),
        Term::Positive => greatest(vec![y.clone(), lit(0.0)]),
        Term::Negative => greatest(vec![-y.clone(), lit(0.0)]),
    };
    Term::PRODUCTS.map(|factors| {
        let all = factors.iter().map(factor).chain(repeats.filter(|_| factors.len() == 2).cloned());
        all.reduce(|a, b| a * b).unwrap_or(lit(1.0))
    })
}

/// What one row adds to the metric's numerator, and to its denominator if it has one.
pub(crate) fn change_terms(metric: &Expr) -> Result<(Expr, Option<Expr>)> {
    let float = |expr: &Expr| cast(expr.clone(), DataType::Float64);
    let advice = match metric.as_literal().map(ScalarValue::data_type) {
        Some(text) if text.is_string() => "; leave out the quotes",
        Some(_) => "; for 1 - a / b, write (b - a) / b",
        None => "",
    };
    let unfit = || {
        plan_err!(
            "expected a sum, a count, an avg, a ratio of sums or a percentile, and {} is none{advice}",
            spelling(metric)
        )
    };
    let sum_of = |part: &Expr| match change_terms(part)? {
        (term, None) => Ok(term),
        _ => unfit().map(|(term, _): (Expr, Option<Expr>)| term),
    };
    let scaled = |part: &Expr, scale: &dyn Fn(Expr) -> Expr| change_terms(part).map(|(y, n)| (scale(y), n));
    if let Some((kind @ (Builtin::Sum | Builtin::Count | Builtin::CountDistinct), argument, params)) = builtin(metric) {
        let is_counted =
            params.filter.iter().fold(argument.clone().is_not_null(), |all, filter| all.and(*filter.clone()));
        let value = if kind == Builtin::Sum { float(argument) } else { lit(1.0) };
        return Ok((when(is_counted, value).otherwise(lit(0.0))?, None));
    }
    match (metric, division(metric)) {
        (_, Some((dividend, divisor))) if is_constant(divisor) => scaled(dividend, &|y| divide(y, float(divisor))),
        (_, Some((dividend, divisor))) => Ok((sum_of(dividend)?, Some(sum_of(unguarded(divisor))?))),
        (Expr::Alias(alias), _) => change_terms(&alias.expr),
        (Expr::Cast(inner), _) if inner.field.data_type().is_floating() => change_terms(&inner.expr),
        (Expr::Negative(inner), _) => scaled(inner, &|y| -y),
        (Expr::BinaryExpr(BinaryExpr { left, op, right }), _) => match op {
            Operator::Plus => Ok((sum_of(left)? + sum_of(right)?, None)),
            Operator::Minus => Ok((sum_of(left)? - sum_of(right)?, None)),
            Operator::Multiply if is_constant(left) => scaled(right, &|y| y * float(left)),
            Operator::Multiply if is_constant(right) => scaled(left, &|y| y * float(right)),
            _ => unfit(),
        },
        _ => unfit(),
    }
}
