//! Searches for the best few regions with a rising threshold, so that nobody has to guess one.
//!
//! ```text
//! Sort: n DESC, fetch=10        Sort: n DESC, fetch=10
//!   Flatten                =>     Flatten
//!     Crawl                         TopK: 10 by n DESC
//!                                     Crawl, which skips subtrees that cannot beat the tenth so far
//! ```
//!
//! It holds when the first sort key is a number with a bound and one value for each slice, and each
//! slice that passes gives a row. Scores are compared as floats, which keep the order of numbers and not
//! that of text. With a filter left in between, the best ten regions might give fewer than ten rows.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Sort};
use datafusion::optimizer::ApplyOrder;

use super::Rule;
use super::chain::{with_crawl, with_origin};
use super::cheap_first::without_aliases;
use super::conditions::rejects_nulls;
use super::filter_regions::per_slice;
use super::trace::{check_denominators, trace};
use crate::expr::replace;
use crate::logical::{Crawl, Node, Operator, Predicate, Reading, TopK, opaque_operator};

pub(super) const RULE: Rule = Rule { name: "mra_top_k", order: ApplyOrder::TopDown, prunes: true, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Sort(Sort { expr: keys, input, fetch: Some(count @ 1..) }) = plan else { return Ok(None) };
    let Some((node, key)) = keys.first().and_then(|first| in_terms_of_node(input, first.expr.clone())) else {
        return Ok(None);
    };
    let (Operator::Flatten(flatten), None) = (&node.operator, &node.guard) else { return Ok(None) };
    if !key.get_type(&node.schema).is_ok_and(|data_type| data_type.is_numeric()) {
        return Ok(None);
    }
    let score = per_slice(flatten, &node.input, &key).filter(|_| flatten.joins.len() == 1 && !key.is_volatile());
    let Some((score, (crawl, predicates))) = score.zip(predicates_down_to_crawl(&node.input)) else { return Ok(None) };
    let traced =
        trace(&node.input, &score, &score.expr).map(|traced| if keys[0].asc { traced.negated() } else { traced });
    let traced = traced.and_then(|traced| check_denominators(&traced.bounded, &crawl.pruning).map(|()| traced));
    let Some(traced) = traced.ok().filter(|traced| traced.has_ceiling && !score.readings.is_empty()) else {
        return Ok(None);
    };

    let is_score = |reading: &Reading| matches!(&score.readings[..], [only] if (&reading.feature, &reading.expr) == (&only.feature, &only.expr));
    let is_never_null =
        |predicate: &&Predicate| rejects_nulls(&predicate.expr, &|name| predicate.reading(name).is_some_and(is_score));
    let nulls_first = keys[0].nulls_first && !predicates.iter().any(is_never_null);
    let Some(slices) =
        with_crawl(&node.input, &|crawl, _| Ok(Crawl { ranking: Some(traced.bounded.clone()), ..crawl.clone() }))?
    else {
        return Ok(None);
    };
    let top = TopK { count: *count, score, is_descending: !keys[0].asc, nulls_first, keeps_ties: keys.len() > 1 };
    let schema = slices.schema().as_arrow().clone();
    let flattened = node.with_input(Node::table(top, slices, schema)?.into_plan()).into_plan();
    let input = Arc::new(with_origin(input.as_ref().clone(), &flattened)?);
    Ok(Some(LogicalPlan::Sort(Sort { expr: keys.clone(), input, fetch: Some(*count) })))
}

/// The MRA node whose rows `plan` gives one for one, and `key` over that node's columns.
fn in_terms_of_node(plan: &LogicalPlan, key: Expr) -> Option<(&Node, Expr)> {
    let (input, values) = match plan {
        LogicalPlan::Projection(projection) => (&projection.input, projection.expr.clone()),
        LogicalPlan::SubqueryAlias(alias) => {
            (&alias.input, alias.input.schema().columns().into_iter().map(Expr::Column).collect())
        }
        other => return Some((Node::of(other)?, key)),
    };
    let definition = |part: &Expr| {
        part.try_as_col().map(|column| Ok(values[plan.schema().index_of_column(column)?].clone().unalias())).transpose()
    };
    in_terms_of_node(input, replace(key, definition).ok()?)
}

/// The crawl and the predicates on the way to it, if it can run all that is on the way by itself.
fn predicates_down_to_crawl(plan: &LogicalPlan) -> Option<(&Crawl, Vec<&Predicate>)> {
    let node = Node::of(without_aliases(plan)).filter(|node| node.guard.is_none())?;
    match &node.operator {
        Operator::Crawl(crawl) => crawl.ranking.is_none().then(|| (crawl, Vec::new())),
        Operator::SliceSelect(select) => {
            let (crawl, below) = predicates_down_to_crawl(&node.input)?;
            Some((crawl, select.predicates.iter().chain(below).collect()))
        }
        Operator::SliceProject(_) | Operator::SliceTransform(_) => predicates_down_to_crawl(&node.input),
        Operator::Population(_) | Operator::SliceInternal(_) | opaque_operator!() => None,
    }
}
