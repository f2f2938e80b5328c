//! Folds `slice_project` into the crawl below it.
//!
//! ```text
//! SliceProject: [[device]], [daily]
//!   Crawl: cube(device, browser), {daily, total}    =>    Crawl: [[device]], {daily}
//! ```
//!
//! It holds when no attribute or column is renamed, since the crawl knows those by its input's names.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::ApplyOrder;

use super::Rule;
use crate::logical::{Crawl, CrawlFeature, Node, Operator};
use crate::types::origin;

pub(super) const RULE: Rule = Rule { name: "mra_fuse_project", order: ApplyOrder::BottomUp, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::SliceProject(project), .. }) = Node::of(plan) else { return Ok(None) };
    let origin = origin(&node.input);
    let Some(Node { operator: Operator::Crawl(crawl), input, guard: None, .. }) =
        Node::of(origin.plan).filter(|_| !origin.is_filtered)
    else {
        return Ok(None);
    };
    let is_renamed = !project.columns.is_empty() || project.regions.names().any(|name| project.source_of(name) != name);
    if is_renamed || crawl.bounded_parts().next().is_some() || !crawl.values.is_empty() {
        return Ok(None);
    }
    let kept = crawl.regions.with_family(project.kept()?.intersection(&crawl.regions.family)?);
    let regions = project.regions.with_family(kept.over(project.regions.names())?);
    let features = project
        .features
        .iter()
        .filter_map(|rename| Some(CrawlFeature { name: rename.to.clone(), ..crawl.feature(&rename.from)?.clone() }));
    Ok(Some(node.with(Crawl { regions, features: features.collect(), ..crawl.clone() }, Arc::clone(input)).into_plan()))
}
