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
use itertools::Itertools;

use super::Rule;
use super::chain::with_crawl;
use super::trace::{Traced, Why, trace};
use crate::expr::{is_constant, spelling};
use crate::logical::{Crawl, Limit, Node, Operator, Predicate, Pruning};

pub(super) const RULE: Rule = Rule { name: "mra_apriori", order: ApplyOrder::TopDown, prunes: true, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(Node { operator: Operator::SliceSelect(select), input, .. }) = Node::of(plan) else { return Ok(None) };
    // Predicates on the region alone are for `narrow_regions`.
    let on_features =
        select.predicates.iter().filter(|predicate| !predicate.readings.is_empty() || predicate.query.is_some());
    let analyse = |predicate: &Predicate| {
        Analysis { predicate, input }.condition(&predicate.expr).map_err(|why| format!("{predicate}: {why}"))
    };
    let (found, refused): (Vec<Pruning>, Vec<String>) = on_features.map(analyse).partition_result();
    with_crawl(plan, &|crawl, _| {
        let pruning = crawl.pruning.iter().chain(&found).unique().cloned().collect();
        Ok(Crawl {
            pruning,
            unpruned: crawl.unpruned.iter().chain(&refused).unique().cloned().collect(),
            ..crawl.clone()
        })
    })
}

struct Analysis<'a> {
    predicate: &'a Predicate,
    /// The slices that the predicate filters.
    input: &'a LogicalPlan,
}

impl Analysis<'_> {
    /// A condition that holds wherever `expr` is true.
    fn condition(&self, expr: &Expr) -> Result<Pruning, Why> {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Comparison::And, right }) => {
                both(self.condition(left), self.condition(right))
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Comparison::Or, right }) => {
                Ok(Pruning::Any(vec![self.condition(left)?, self.condition(right)?]))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_constant(right) => self.comparison(left, *op, right),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_constant(left) => {
                self.comparison(right, op.swap().ok_or(NO_COMPARISON)?, left)
            }
            Expr::Between(Between { expr, negated: false, low, high }) => {
                self.condition(&expr.clone().gt_eq(*low.clone()).and(expr.clone().lt_eq(*high.clone())))
            }
            Expr::Not(negated) => self.condition(&opposite(negated).ok_or(NO_COMPARISON)?),
            _ => Err(NO_COMPARISON),
        }
    }

    fn comparison(&self, quantity: &Expr, comparison: Comparison, constant: &Expr) -> Result<Pruning, Why> {
        let is_upward = match comparison {
            Comparison::Eq => {
                return both(
                    self.comparison(quantity, Comparison::GtEq, constant),
                    self.comparison(quantity, Comparison::LtEq, constant),
                );
            }
            Comparison::Gt | Comparison::GtEq => true,
            Comparison::Lt | Comparison::LtEq => false,
            _ => return Err(NO_COMPARISON),
        };
        let Traced { bounded, has_ceiling, has_floor } = trace(self.input, self.predicate, quantity)?;
        match is_upward {
            true if !has_ceiling => Err("it can be larger in a subregion"),
            false if !has_floor => Err("it can be smaller in a subregion"),
            _ => Ok(Pruning::Compare(
                bounded,
                Box::new(Limit { name: spelling(quantity), comparison, constant: constant.clone() }),
            )),
        }
    }
}

const NO_COMPARISON: Why = "it is no comparison with a constant";

fn both(left: Result<Pruning, Why>, right: Result<Pruning, Why>) -> Result<Pruning, Why> {
    match (left, right) {
        (Ok(left), Ok(right)) => Ok(Pruning::All(vec![left, right])),
        (left, right) => left.or(right),
    }
}

/// `NOT expr`, without a `NOT` at the top.
fn opposite(expr: &Expr) -> Option<Expr> {
    match expr {
        Expr::Not(inner) => Some(*inner.clone()),
        Expr::BinaryExpr(BinaryExpr { left, op: Comparison::And, right }) => Some((!*left.clone()).or(!*right.clone())),
        Expr::BinaryExpr(BinaryExpr { left, op: Comparison::Or, right }) => Some((!*left.clone()).and(!*right.clone())),
        Expr::BinaryExpr(binary) => Some(Expr::BinaryExpr(BinaryExpr { op: binary.op.negate()?, ..binary.clone() })),
        _ => None,
    }
}
