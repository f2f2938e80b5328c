//! Fuses `represent` with the space below it, so that the space is never computed.
//!
//! ```text
//! Represent                     Crawl
//!   CreateRelationSpace    =>     Projection
//!     table                         table
//! ```
//!
//! It holds when each region attribute is a dimension and nothing filters the space. After a
//! `WHERE`, a region's rows are no longer the aggregates of the table's, so the space is computed.
//! Relations that are materialized are read, not searched for again.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use datafusion::optimizer::ApplyOrder;
use itertools::Itertools;

use super::Rule;
use crate::expr::{is_constant, replace, spelling, without_wrapping};
use crate::logical::{Block, Crawl, CrawlFeature, CreateRelationSpace, Node, Operator, Rename, Represent};
use crate::names::{column, unused};
use crate::types::origin;

pub(super) const RULE: Rule = Rule { name: "mra_fuse_represent", order: ApplyOrder::BottomUp, prunes: false, rewrite };

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::Represent(represent), .. }) = Node::of(plan) else { return Ok(None) };
    let origin = origin(&node.input);
    let Some(Node { operator: Operator::CreateRelationSpace(space), input: table, guard: None, .. }) =
        Node::of(origin.plan)
    else {
        return Ok(None);
    };
    if origin.is_filtered || represent.sources.iter().any(|source| space.dimension(source).is_none()) {
        return Ok(None);
    }
    if let Some(cache) = &space.cache
        && !cache.relations.intersection(&represent.relations_read()?)?.is_empty()
    {
        return Ok(None);
    }
    let (crawl, input) = crawl(represent, space, table)?;
    Ok(Some(node.with(crawl, input).into_plan()))
}

/// The crawl that gives what `represent` makes of `space`, and its input.
pub(super) fn crawl(
    represent: &Represent,
    space: &CreateRelationSpace,
    table: &Arc<LogicalPlan>,
) -> Result<(Crawl, LogicalPlan)> {
    let attributes = represent.regions.attributes.iter().zip(&represent.sources);
    let mut columns = Columns(
        attributes.filter_map(|(name, source)| Some((name.clone(), space.dimension(source)?.clone()))).collect(),
    );
    let feature = |block: &Block| {
        let mut feature = CrawlFeature { name: block.name.clone(), keys: Vec::new(), measures: Vec::new() };
        for Rename { from, to } in &block.columns {
            if let Some(dimension) = space.dimension(from) {
                feature.keys.push(Rename::new(columns.name_of(dimension, to), to));
            } else if let Some(measure) = space.measure(from) {
                feature.measures.push((to.clone(), columns.measure(measure)?));
            }
        }
        Ok(feature)
    };
    let features: Vec<CrawlFeature> = represent.blocks.iter().map(feature).collect::<Result<_>>()?;
    // Without rows, only a table that has no dimensions has a row for the empty region.
    let has_total = |feature: &CrawlFeature| feature.keys.is_empty();
    let totals_empty_input = features.iter().any(has_total)
        && features.iter().zip(&represent.blocks).all(|(feature, block)| has_total(feature) || !block.is_required);
    let output = |(name, expr): (String, Expr)| without_wrapping(expr, table.schema()).map(|expr| expr.alias(name));
    let projected = columns.0.into_iter().map(output).try_collect()?;
    let input = LogicalPlan::Projection(Projection::try_new(projected, Arc::clone(table))?);
    Ok((
        Crawl {
            regions: represent.regions.clone(),
            features,
            totals_empty_input,
            pruning: Vec::new(),
            unpruned: Vec::new(),
            values: Vec::new(),
            ranking: None,
        },
        input,
    ))
}

/// Expressions of a row, moved to a projection so that DataFusion plans and optimises them.
struct Columns(Vec<(String, Expr)>);

impl Columns {
    fn name_of(&mut self, expr: &Expr, wanted: &str) -> String {
        if let Some((name, _)) = self.0.iter().find(|(_, known)| known == expr) {
            return name.clone();
        }
        let name = unused(wanted, |name| self.0.iter().any(|(taken, _)| taken == name));
        self.0.push((name.clone(), expr.clone()));
        name
    }

    /// Constants stay, since some aggregates need to see them. So do casts, which are cheap and keep plans readable.
    fn operand(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Cast(cast) if cast.expr.try_as_col().is_some() => self.operand(&mut cast.expr),
            constant if is_constant(constant) => {}
            other => *other = column(self.name_of(other, &spelling(other))),
        }
    }

    fn measure(&mut self, measure: &Expr) -> Result<Expr> {
        replace(measure.clone().unalias_nested().data, |part| {
            let Expr::AggregateFunction(AggregateFunction { func, params }) = part else { return Ok(None) };
            let mut params = params.clone();
            let order = params.order_by.iter_mut().map(|sort| &mut sort.expr);
            params.args.iter_mut().chain(params.filter.as_deref_mut()).chain(order).for_each(|expr| self.operand(expr));
            Ok(Some(Expr::AggregateFunction(AggregateFunction { func: Arc::clone(func), params })))
        })
    }
}
