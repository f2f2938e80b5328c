//! Lets a crawl hand out the population itself, since it knows it before it starts to search.
//!
//! ```text
//! Population
//!   Crawl        =>    Crawl
//! ```
//!
//! It holds when nothing lies between the two. A `slice_select` there might drop the empty region.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::ApplyOrder;
use mra_cube::Family;

use super::Rule;
use crate::logical::{CrawlFeature, Node, Operator, Times};
use crate::types::origin;

pub(super) const RULE: Rule = Rule { name: "mra_fuse_population", order: ApplyOrder::BottomUp, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::Population(population), .. }) = Node::of(plan) else { return Ok(None) };
    let origin = origin(&node.input);
    let Some(Node { operator: Operator::Crawl(crawl), input, guard: None, .. }) =
        Node::of(origin.plan).filter(|_| !origin.is_filtered)
    else {
        return Ok(None);
    };
    let mut crawl = crawl.clone();
    for Times { name, feature, columns } in &population.times {
        let keys = crawl
            .feature(feature)
            .iter()
            .flat_map(|feature| &feature.keys)
            .filter(|key| columns.contains(&key.to))
            .cloned()
            .collect();
        crawl.features.push(CrawlFeature { name: name.clone(), keys, measures: Vec::new() });
    }
    if !population.keeps_empty_region {
        crawl.regions.family = crawl.regions.family.difference(&Family::unit())?;
    }
    Ok(Some(node.with(crawl, Arc::clone(input)).into_plan()))
}
