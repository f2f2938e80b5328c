//! What a crawl is told about the regions that are wanted of it.

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, Operator as Comparison};
use itertools::Itertools;
use mra_cube::{Bound, Quantity};

use super::TransformCall;
use crate::expr::{Placeholders, spelling};

/// A number whose range over a region's subregions follows from the region's own counts, sums, minima and maxima.
pub(crate) type BoundedExpr = Quantity<Expr, RangeFunction>;

/// A condition that every wanted region meets, and that can rule out whole subtrees.
pub(crate) type Pruning = Bound<BoundedExpr, Box<Limit>>;

/// How a [`BoundedExpr`] follows from its inputs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum RangeFunction {
    Constant(Expr),
    /// The one input times a constant.
    Times(Expr),
    Plus,
    Abs,
    /// The one input, to so many decimal places.
    Round(Expr),
    /// The first input over the second. Both are sums or counts.
    Ratio,
    /// The one input, as any single row has it of a feature table with so many keys.
    OfOneRow(usize),
    /// The column at this position of a transformation that declares a bound for it.
    Output(Box<TransformCall>, usize),
}

/// The rest of `name comparison constant`, where the predicate calls the bounded side `name`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Limit {
    pub name: String,
    pub comparison: Comparison,
    pub constant: Expr,
}

/// `bounded` with the values of its placeholders.
pub(super) fn with_values(bounded: &BoundedExpr, parameters: &mut Placeholders) -> Result<BoundedExpr> {
    let mut bounded = bounded.clone();
    match &mut bounded {
        Quantity::Aggregate(expr) => parameters.expr(expr)?,
        Quantity::Derived(inputs, function) => {
            *inputs = inputs.iter().map(|input| with_values(input, parameters)).try_collect()?;
            match function {
                RangeFunction::Constant(expr) | RangeFunction::Times(expr) | RangeFunction::Round(expr) => {
                    parameters.expr(expr)?
                }
                RangeFunction::Output(call, _) => call.bind(parameters)?,
                RangeFunction::Plus | RangeFunction::Abs | RangeFunction::Ratio | RangeFunction::OfOneRow(_) => {}
            }
        }
    }
    Ok(bounded)
}

/// `pruning` as `EXPLAIN` shows it.
pub(super) fn spelt(pruning: &Pruning) -> String {
    match pruning {
        Bound::Compare(_, limit) => format!("{} {} {}", limit.name, limit.comparison, spelling(&limit.constant)),
        Bound::All(parts) => format!("({})", parts.iter().map(spelt).join(" AND ")),
        Bound::Any(parts) => format!("({})", parts.iter().map(spelt).join(" OR ")),
    }
}

/// A condition on one attribute's value, which every wanted region that has the attribute meets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ValueFilter {
    pub attribute: String,
    pub condition: Expr,
    /// Whether the crawl's input is filtered by it too.
    pub is_in_scan: bool,
}
