//! Tells a crawl which predicates rule out a region's subregions along with the region.
//!
//! ```text
//! SliceSelect: n >= 200        SliceSelect: n >= 200
//!   Crawl                 =>     Crawl: prunes_by=[n >= 200]
//! ```
//!
//! The crawl compares the best that any subregion could do, so the predicate stays and decides.
//! For a sum that best is the sum of the positive values: a region whose `sum(profit)` is negative
//! can still hold one where it is large. An average has a bound only beside a least count,
//! since one row could otherwise have any of the region's values.

use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, LogicalPlan, Operator as Comparison, lit};
use datafusion::optimizer::ApplyOrder;
use itertools::Itertools;

use super::Rule;
use super::chain::with_crawl;
use super::trace::{Traced, Why, check_denominators, trace, trace_in_a_row};
use crate::expr::{CountedFlags, is_constant, spelling};
use crate::logical::{Crawl, Limit, Node, Operator, Predicate, Pruning};

pub(super) const RULE: Rule = Rule { name: "mra_apriori", order: ApplyOrder::TopDown, prunes: true, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(Node { operator: Operator::SliceSelect(select), input, .. }) = Node::of(plan) else { return Ok(None) };
    // Predicates on the region alone are for `narrow_regions`.
    let on_features =
        select.predicates.iter().filter(|predicate| !predicate.readings.is_empty() || predicate.query.is_some());
    let analysed = |known: &[Pruning]| -> (Vec<Pruning>, Vec<String>) {
        let analyse = |predicate: &Predicate| {
            let analysis = Analysis { predicate, input, known, row_of: None };
            analysis.condition(&predicate.expr).map_err(|why| format!("{predicate}: {why}"))
        };
        on_features.clone().map(analyse).partition_result()
    };
    with_crawl(plan, &|crawl, _| {
        // The first round finds the least counts that averages need.
        let (found, refused) = analysed(&[&crawl.pruning[..], &analysed(&crawl.pruning).0].concat());
        let pruning = crawl.pruning.iter().chain(&found).unique().cloned().collect();
        Ok(Crawl {
            pruning,
            unpruned: crawl.unpruned.iter().chain(&refused).unique().cloned().collect(),
            ..crawl.clone()
        })
    })
}

#[derive(Clone, Copy)]
struct Analysis<'a> {
    predicate: &'a Predicate,
    /// The slices that the predicate filters.
    input: &'a LogicalPlan,
    /// What else holds for a wanted region.
    known: &'a [Pruning],
    /// Set inside a `bool_or` over the rows of this feature table.
    row_of: Option<&'a str>,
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
            Expr::BinaryExpr(BinaryExpr { left, op: Comparison::Eq, right })
                if matches!(right.as_literal(), Some(ScalarValue::Boolean(Some(_)))) =>
            {
                self.condition(&if right.as_literal() == Some(&true.into()) { *left.clone() } else { !*left.clone() })
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_constant(right) => self.comparison(left, *op, right),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_constant(left) => {
                self.comparison(right, op.swap().ok_or(NO_COMPARISON)?, left)
            }
            Expr::Between(Between { expr, negated: false, low, high }) => {
                self.condition(&expr.clone().gt_eq(*low.clone()).and(expr.clone().lt_eq(*high.clone())))
            }
            Expr::Column(_) => self.flag(expr, true),
            Expr::IsTrue(inner) => self.condition(inner),
            Expr::IsFalse(inner) => self.condition(&!*inner.clone()),
            Expr::Not(negated) if negated.try_as_col().is_some() => self.flag(negated, false),
            Expr::Not(negated) => self.condition(&opposite(negated).ok_or(NO_COMPARISON)?),
            _ => Err(NO_COMPARISON),
        }
    }

    /// A condition that holds wherever the Boolean `column` is `wanted`.
    fn flag(&self, column: &Expr, wanted: bool) -> Result<Pruning, Why> {
        let reading = column.try_as_col().filter(|_| self.row_of.is_none());
        let reading = reading.and_then(|column| self.predicate.reading(&column.name));
        match reading.and_then(|reading| Some((reading, CountedFlags::of(&reading.expr)?))) {
            Some((reading, CountedFlags { is_any, argument, .. })) if is_any == wanted => Analysis {
                row_of: Some(&reading.feature),
                ..*self
            }
            .condition(&if wanted { argument } else { !argument }),
            _ if wanted => self.comparison(column, Comparison::GtEq, &lit(1)),
            _ => self.comparison(column, Comparison::LtEq, &lit(0)),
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
        let Traced { bounded, has_ceiling, has_floor } = match self.row_of {
            Some(feature) => trace_in_a_row(self.input, feature, quantity)?,
            None => trace(self.input, self.predicate, quantity)?,
        };
        check_denominators(&bounded, self.known)?;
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
