//! Computes a space that is read as a table: its grouping sets are a crawl's regions.
//!
//! ```text
//!                              Flatten
//! CreateRelationSpace    =>      Crawl
//!   table                          Projection
//!                                    table
//! ```
//!
//! It always holds, and is the only way that such a node runs. Relations that are materialized
//! get a crawl of their own, below a `Materialize`.

use datafusion::common::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::ApplyOrder;
use mra_cube::Family;

use super::{Rule, fuse_represent};
use crate::expr::in_schemas;
use crate::logical::{
    Block, CreateRelationSpace, Flatten, JoinedFeatures, Materialize, Node, Operator, Rename, Represent, stacked,
};
use crate::names::unused;
use crate::types::{Feature, Slices, Space, Value, names};

pub(super) const RULE: Rule = Rule { name: "mra_lower_space", order: ApplyOrder::BottomUp, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::CreateRelationSpace(create), value: Some(value), .. }) = Node::of(plan)
    else {
        return Ok(None);
    };
    let Value::Space(space) = value.as_ref() else { return Ok(None) };
    let wanted = &create.grouping_sets.family;
    let Some(cache) = &create.cache else { return Ok(Some(lowered(node, create, space, wanted.clone())?)) };
    let (kept, rest) = (wanted.intersection(&cache.relations)?, wanted.difference(&cache.relations)?);
    let mut parts = Vec::new();
    if !kept.is_empty() {
        let columns = node.schema.fields().iter().map(|field| field.name().clone()).collect();
        let cached = node.with(
            Materialize { cache: cache.clone(), columns },
            lowered(node, create, space, cache.relations.clone())?,
        );
        let mut cached = LogicalPlanBuilder::from(cached.into_plan());
        if kept != cache.relations {
            cached = cached.filter(in_schemas(&create.grouping_sets.with_family(kept))?)?;
        }
        parts.push(cached.build()?);
    }
    if parts.is_empty() || !rest.is_empty() {
        parts.push(lowered(node, create, space, rest)?);
    }
    stacked(parts).map(Some)
}

/// Computes these relations of the space.
fn lowered(node: &Node, create: &CreateRelationSpace, space: &Space, relations: Family) -> Result<LogicalPlan> {
    let regions = create.grouping_sets.with_family(relations);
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
    Ok(node.with(flatten, Node::value(crawl, input, Value::Slices(slices))?.into_plan()).into_plan())
}
