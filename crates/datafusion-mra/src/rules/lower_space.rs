//! Computes a space that is read as a table: its grouping sets are a crawl's regions.
//!
//! ```text
//!                              Flatten
//! CreateRelationSpace    =>      Crawl
//!   table                          Projection
//!                                    table
//! ```
//!
//! It always holds, and is the only way that such a node runs.

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::ApplyOrder;

use super::{Rule, fuse_represent};
use crate::logical::{Block, Flatten, JoinedFeatures, Node, Operator, Rename, Represent};
use crate::names::unused;
use crate::value::{Feature, Slices, Value, names};

pub(super) const RULE: Rule = Rule { name: "mra_lower_space", order: ApplyOrder::BottomUp, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::CreateRelationSpace(create), value: Some(value), .. }) = Node::of(plan)
    else {
        return Ok(None);
    };
    let Value::Space(space) = value.as_ref() else { return Ok(None) };
    let regions = create.grouping_sets.clone();
    let feature =
        Feature { name: unused("measures", |name| space.attribute(name).is_some()), columns: space.values.clone() };
    let columns: Vec<Rename> = names(&space.values).map(|name| Rename::new(name, name)).collect();
    let blocks = vec![Block { name: feature.name.clone(), columns: columns.clone(), is_required: true }];
    let represent =
        Represent { relations: regions.clone(), regions: regions.clone(), sources: regions.attributes.clone(), blocks };
    let (crawl, input) = fuse_represent::crawl(&represent, create, &node.input)?;

    let dimensions = regions.attributes.clone();
    let slices = Slices {
        attributes: space.dimensions.clone(),
        family: regions.family.clone(),
        features: vec![feature.clone()],
        dimensions,
    };
    let flatten = Flatten {
        regions,
        joins: vec![JoinedFeatures { tables: vec![(feature, columns)], keys: Vec::new() }],
        dimensions: Some(slices.dimensions.clone()),
    };
    Ok(Some(node.with(flatten, Node::value(crawl, input, Value::Slices(slices))?.into_plan()).into_plan()))
}
