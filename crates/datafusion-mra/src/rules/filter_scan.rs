//! Filters a crawl's table by a condition that every wanted region meets, so that it reaches the scan.
//!
//! ```text
//! Crawl: [[device], [device, browser]], values=[device = 'Pixel']        Crawl: …
//!   table                                                           =>     Filter: device = 'Pixel'
//!                                                                            table
//! ```
//!
//! It holds when every schema has the attribute and nothing reads the population, which is made of all the rows.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::ApplyOrder;

use super::Rule;
use crate::expr::{Over, coerced, contains, without_wrapping};
use crate::logical::{Node, Operator};
use crate::types::population_column;

pub(super) const RULE: Rule = Rule { name: "mra_filter_scan", order: ApplyOrder::TopDown, prunes: true, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::Crawl(crawl), .. }) = Node::of(plan) else { return Ok(None) };
    let has_population = crawl
        .features
        .iter()
        .any(|feature| node.schema.has_column_with_unqualified_name(&population_column(&feature.name)));
    let needs_wholes = |part: &Expr| matches!(part, Expr::AggregateFunction(call) if Over::of(&call.func).is_some_and(|over| over.wholes() > 0));
    let mut measures = crawl.features.iter().flat_map(|feature| &feature.measures);
    if has_population
        || measures.any(|(_, measure)| contains(measure, needs_wholes))
        || crawl.bounding_features().next().is_some()
    {
        return Ok(None);
    }
    let (mut filtered, mut input) = (crawl.clone(), Arc::unwrap_or_clone(Arc::clone(&node.input)));
    for filter in filtered.values.iter_mut().filter(|filter| !filter.is_in_scan) {
        let Some(position) = crawl.regions.names().position(|name| name == filter.attribute) else { continue };
        // A region's value stands for every NaN and for both zeros, which a row's comparison tells apart.
        let is_exact = input
            .schema()
            .field_with_unqualified_name(&filter.attribute)
            .is_ok_and(|field| !field.data_type().is_floating());
        if is_exact
            && crawl.regions.family.lacking(position)?.is_empty()
            && let Ok(condition) = coerced(&filter.condition, input.schema())
        {
            let condition = without_wrapping(condition, input.schema())?;
            input = LogicalPlanBuilder::from(input).filter(condition)?.build()?;
            filter.is_in_scan = true;
        }
    }
    Ok((filtered != *crawl).then(|| node.with(filtered, input).into_plan()))
}
