//! Tells a crawl which predicates rule out a region's subregions along with the region.
//!
//! ```text
//! SliceSelect: n >= 200        SliceSelect: n >= 200
//!   Crawl                 =>     Crawl: prunes_by=[n >= 200]
//! ```
//!
//! The crawl compares the best that any subregion could do, so the predicate stays and decides.
//! For a sum that best is the sum of the positive values: a region whose `sum(profit)` is negative
//! can still hold one where it is large. An average has no such bound, and prunes nothing.

use datafusion::common::Result;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, LogicalPlan, Operator as Comparison};
use datafusion::optimizer::ApplyOrder;

use super::Rule;
use super::trace::{Traced, trace, with_crawl};
use crate::expressions::{Builtin, builtin, is_constant};
use crate::logical::{Crawl, Node, Operator, Predicate, Pruning};

pub(super) const RULE: Rule = Rule { name: "mra_apriori", order: ApplyOrder::TopDown, prunes: true, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(Node { operator: Operator::SliceSelect(select), input, .. }) = Node::of(plan) else { return Ok(None) };
    let found =
        select.predicates.iter().filter_map(|predicate| Analysis { predicate, input }.condition(&predicate.expr));
    let found: Vec<Pruning> = found.collect();
    with_crawl(plan, &|crawl| {
        let new = found.iter().filter(|pruning| !crawl.pruning.contains(pruning));
        Ok(Crawl { pruning: crawl.pruning.iter().chain(new).cloned().collect(), ..crawl.clone() })
    })
}

struct Analysis<'a> {
    predicate: &'a Predicate,
    /// The slices that the predicate filters.
    input: &'a LogicalPlan,
}

impl Analysis<'_> {
    /// A condition that holds wherever `expr` is true.
    fn condition(&self, expr: &Expr) -> Option<Pruning> {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Comparison::And, right }) => {
                both(self.condition(left), self.condition(right))
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Comparison::Or, right }) => {
                Some(Pruning::Any(vec![self.condition(left)?, self.condition(right)?]))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_constant(right) => self.comparison(left, *op, right),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_constant(left) => {
                self.comparison(right, op.swap()?, left)
            }
            Expr::Between(Between { expr, negated: false, low, high }) => {
                self.condition(&expr.clone().gt_eq(*low.clone()).and(expr.clone().lt_eq(*high.clone())))
            }
            _ => None,
        }
    }

    fn comparison(&self, quantity: &Expr, comparison: Comparison, constant: &Expr) -> Option<Pruning> {
        if comparison == Comparison::Eq {
            return both(
                self.comparison(quantity, Comparison::GtEq, constant),
                self.comparison(quantity, Comparison::LtEq, constant),
            );
        }
        let name = &quantity.try_as_col()?.name;
        let Traced { reach, has_ceiling, has_floor } = self.reading(name)?;
        let prunes = match comparison {
            Comparison::Gt | Comparison::GtEq => has_ceiling,
            Comparison::Lt | Comparison::LtEq => has_floor,
            _ => false,
        };
        prunes.then(|| Pruning::Compare {
            name: name.clone(),
            reach: Box::new(reach),
            comparison,
            constant: Box::new(constant.clone()),
        })
    }

    /// A table's only row, or the sum of its rows.
    fn reading(&self, name: &str) -> Option<Traced> {
        let reading = self.predicate.reading(name)?;
        let column = match builtin(&reading.expr) {
            Some((Builtin::Sum, argument, params)) if params.filter.is_none() => argument,
            _ => &reading.expr,
        };
        trace(self.input, &reading.feature, &column.try_as_col()?.name)
    }
}

fn both(left: Option<Pruning>, right: Option<Pruning>) -> Option<Pruning> {
    match (left, right) {
        (Some(left), Some(right)) => Some(Pruning::All(vec![left, right])),
        (left, right) => left.or(right),
    }
}
