//! Turns a `WHERE` over a crawl's result into predicates on its regions.
//!
//! ```text
//! Filter: n >= 200          Flatten
//!   Flatten           =>      SliceSelect: n >= 200
//!     slices                    slices
//! ```
//!
//! It holds for a condition that is the same in all of a slice's rows: one on the region, or on a
//! feature table of one row. A condition on the rows of a series stays outside: dropping those
//! earlier would change what a transformation makes of the rest.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion::optimizer::ApplyOrder;

use super::Rule;
use super::chain::has_one_row;
use super::conditions::rejects_nulls;
use crate::expr::{has_subquery, substitute};
use crate::logical::{Flatten, Node, Operator, Predicate, Reading, SliceSelect, opaque_operator};
use crate::names::column;
use crate::types::{SCHEMA, table_fields};

pub(super) const RULE: Rule = Rule { name: "mra_filter_regions", order: ApplyOrder::TopDown, prunes: true, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = plan else { return Ok(None) };
    let Some(node) = Node::of(input) else { return Ok(None) };
    let (mut predicates, mut outside) = (Vec::new(), Vec::new());
    for condition in split_conjunction(predicate) {
        #[allow(unreachable_patterns, reason = "Flatten is opaque to the other rules")]
        let found = match &node.operator {
            _ if condition.is_volatile() || has_subquery(condition) => None,
            Operator::Flatten(flatten) => per_slice(flatten, &node.input, condition),
            Operator::Crawl(_)
            | Operator::SliceInternal(_)
            | Operator::SliceProject(_)
            | Operator::SliceSelect(_)
            | Operator::SliceTransform(_) => on_region(node, condition),
            Operator::Population(_) | opaque_operator!() => None,
        };
        // Where flatten makes other relations too, their rows have NULL in place of this table's values.
        let is_exact = |found: &Predicate| {
            found.readings.is_empty()
                || matches!(&node.operator, Operator::Flatten(flatten) if flatten.joins.len() == 1)
        };
        let is_implied = |found: &Predicate| rejects_nulls(&found.expr, &|name| found.reading(name).is_some());
        outside.extend((!found.as_ref().is_some_and(is_exact)).then(|| condition.clone()));
        predicates
            .extend(found.filter(|found| is_exact(found) || (is_implied(found) && !is_applied(&node.input, found))));
    }
    if predicates.is_empty() {
        return Ok(None);
    }
    let filtered = match &node.operator {
        Operator::Flatten(_) => node.with_input(SliceSelect { predicates }.over(Arc::clone(&node.input))?).into_plan(),
        _ => SliceSelect { predicates }.over(Arc::clone(input))?,
    };
    Ok(Some(match conjunction(outside) {
        Some(rest) => LogicalPlan::Filter(Filter::try_new(rest, Arc::new(filtered))?),
        None => filtered,
    }))
}

/// Whether an earlier pass of the optimizer has put `predicate` below already.
fn is_applied(plan: &LogicalPlan, predicate: &Predicate) -> bool {
    super::chain::node_below(plan).is_some_and(|node| match &node.operator {
        Operator::SliceSelect(select) if select.predicates.contains(predicate) => true,
        Operator::SliceSelect(_) | Operator::SliceTransform(_) => is_applied(&node.input, predicate),
        _ => false,
    })
}

/// A condition on slices that reads no feature table.
fn on_region(slices: &Node, condition: &Expr) -> Option<Predicate> {
    let is_plain = |name: &str| {
        slices.schema.field_with_unqualified_name(name).is_ok_and(|field| table_fields(field.data_type()).is_none())
    };
    let attributes = crate::expr::column_names(condition);
    attributes.iter().all(|name| is_plain(name)).then(|| Predicate {
        expr: condition.clone(),
        readings: Vec::new(),
        attributes,
        query: None,
    })
}

/// An expression over the rows that `flatten` makes of `slices`, as one over each slice, if it has one value there.
pub(super) fn per_slice(flatten: &Flatten, slices: &LogicalPlan, expr: &Expr) -> Option<Predicate> {
    let (mut attributes, mut readings) = (Vec::new(), Vec::new());
    for name in crate::expr::column_names(expr) {
        if flatten.is_of_region(&name) {
            (name != SCHEMA || flatten.joins.iter().all(|join| flatten.keeps_labels(join))).then_some(())?;
            attributes.push(name);
            continue;
        }
        let tables = flatten.joins.iter().flat_map(|join| &join.tables);
        let mut sources =
            tables.filter_map(|(feature, renames)| Some((feature, renames.iter().find(|rename| rename.to == name)?)));
        let (feature, rename) =
            sources.next().filter(|(feature, _)| !feature.has_dimensions() && has_one_row(slices, &feature.name))?;
        sources.next().is_none().then_some(())?;
        readings.push(Reading { feature: feature.name.clone(), expr: column(&rename.from), name });
    }
    Some(Predicate {
        expr: substitute(expr.clone(), |name| Some(column(name))).ok()?,
        readings,
        attributes,
        query: None,
    })
}
