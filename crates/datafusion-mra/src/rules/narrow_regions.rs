//! Takes the schemas and values that cannot be wanted out of a crawl.
//!
//! ```text
//! SliceSelect: device = 'Pixel', _degree <= 2       SliceSelect: …
//!   Crawl: cube(device, browser, country)      =>     Crawl: [[device], [device, browser], [device, country]],
//!                                                            values=[device = 'Pixel']
//! ```
//!
//! It reads predicates on the region alone, `slice_project`, and what is read of a flattened crawl.
//! `device IS NULL` narrows nothing, since it also holds where a region has no device. The
//! population stays whole.

use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, StringArray};
use datafusion::common::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, LogicalPlan, Operator as Logic};
use datafusion::optimizer::ApplyOrder;
use itertools::Itertools;
use mra_cube::Family;

use super::Rule;
use super::chain::{node_below, with_crawl, with_origin};
use super::conditions::{rejects_nulls, true_for};
use crate::expr::{column_names, has_subquery};
use crate::logical::{Crawl, Flatten, Node, Operator, ValueFilter};
use crate::types::{DEGREE, SCHEMA, Schemas};

pub(super) const RULE: Rule = Rule { name: "mra_narrow_regions", order: ApplyOrder::TopDown, prunes: true, rewrite };

/// Any condition on `_schema` is tried on each schema of a family up to this size.
const MAX_LISTED: u128 = 4096;

fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    if let LogicalPlan::Filter(Filter { predicate, input, .. }) = plan {
        return narrow_flatten(plan, input, &|relations| may_hold(predicate, relations, false));
    }
    let Some(node) = Node::of(plan) else { return Ok(None) };
    match &node.operator {
        Operator::SliceSelect(select) => {
            let conditions = select.predicates.iter().flat_map(|predicate| {
                split_conjunction(&predicate.expr).into_iter().map(move |part| (predicate, part))
            });
            let is_on_region = |(predicate, part): &(&crate::logical::Predicate, &Expr)| {
                column_names(part).iter().all(|name| predicate.reading(name).is_none())
            };
            let conditions = conditions
                .filter(is_on_region)
                .map(|(_, part)| part)
                .filter(|part| !part.is_volatile() && !has_subquery(part))
                .collect_vec();
            with_crawl(plan, &|crawl, passed| {
                if passed.relabelling { Ok(crawl.clone()) } else { narrowed(crawl, &conditions) }
            })
        }
        Operator::SliceProject(project) => {
            let narrowed = to_schemas(&node.input, &project.input_regions.with_family(project.kept()?))?;
            Ok(narrowed.map(|input| node.with_input(input).into_plan()))
        }
        Operator::Relation(relation) => narrow_flatten(plan, &node.input, &|_| Ok(Family::single(&relation.schema))),
        Operator::Represent(represent) => narrow_flatten(plan, &node.input, &|_| represent.relations_read()),
        _ => Ok(None),
    }
}

fn narrowed(crawl: &Crawl, conditions: &[&Expr]) -> Result<Crawl> {
    let mut crawl = crawl.clone();
    for &condition in conditions {
        crawl.regions.family = may_hold(condition, &crawl.regions, true)?;
        if let [attribute] = &column_names(condition)[..]
            && crawl.regions.attributes.contains(attribute)
            && crawl.values.iter().all(|known| known.condition != *condition)
        {
            crawl.values.push(ValueFilter {
                attribute: attribute.clone(),
                condition: condition.clone(),
                is_in_scan: false,
            });
        }
    }
    Ok(crawl)
}

/// The slices that `plan` gives, with their crawl narrowed to `wanted`.
fn to_schemas(plan: &LogicalPlan, wanted: &Schemas) -> Result<Option<LogicalPlan>> {
    with_crawl(plan, &|crawl, passed| {
        let family = if passed.relabelling {
            crawl.regions.family.clone()
        } else {
            crawl.regions.family.intersection(&wanted.over(crawl.regions.names())?)?
        };
        Ok(Crawl { regions: crawl.regions.with_family(family), ..crawl.clone() })
    })
}

/// `plan`, whose `input` is a flattened crawl, with that crawl narrowed to the relations that `read` picks.
fn narrow_flatten(
    plan: &LogicalPlan,
    input: &LogicalPlan,
    read: &dyn Fn(&Schemas) -> Result<Family>,
) -> Result<Option<LogicalPlan>> {
    let Some(node @ Node { operator: Operator::Flatten(Flatten { regions, joins, dimensions: Some(dimensions) }), .. }) =
        node_below(input)
    else {
        return Ok(None);
    };
    if !regions.attributes.iter().all(|attribute| dimensions.contains(attribute)) {
        return Ok(None);
    }
    let (as_relations, mut wanted) = (regions.over(dimensions.iter().map(String::as_str))?, Family::none());
    for join in joins {
        let added = Family::single(
            &dimensions.iter().positions(|name| join.outputs(true).contains(&name.as_str())).collect_vec(),
        );
        let relations = Schemas { attributes: dimensions.clone(), family: as_relations.product(&added)? };
        wanted = wanted
            .union(&relations.with_family(read(&relations)?.intersection(&relations.family)?).over(regions.names())?)?;
    }
    let Some(slices) = to_schemas(&node.input, &regions.with_family(wanted))? else { return Ok(None) };
    let input = with_origin(input.clone(), &node.with_input(slices).into_plan())?;
    plan.with_new_exprs(plan.expressions(), vec![input]).map(Some)
}

/// The schemas in whose rows `condition` may be true. `_degree` is their size only where they `are_regions`.
fn may_hold(condition: &Expr, schemas: &Schemas, are_regions: bool) -> Result<Family> {
    let (of, all) = (|part: &Expr| may_hold(part, schemas, are_regions), &schemas.family);
    let listed =
        |found: Vec<Vec<usize>>| Ok(Family::any_of(&found.iter().map(|schema| Family::single(schema)).collect_vec())?);
    match (condition, &column_names(condition)[..]) {
        (Expr::BinaryExpr(BinaryExpr { left, op: Logic::And, right }), _) => Ok(of(left)?.intersection(&of(right)?)?),
        (Expr::BinaryExpr(BinaryExpr { left, op: Logic::Or, right }), _) => Ok(of(left)?.union(&of(right)?)?),
        _ if condition.is_volatile() || has_subquery(condition) => Ok(all.clone()),
        (_, [name]) if name == DEGREE && are_regions => {
            let Ok(degrees) =
                true_for(condition, DEGREE, Arc::new(Int64Array::from_iter_values(0..=all.max_degree() as i64)))
            else {
                return Ok(all.clone());
            };
            let exactly = |degree: usize| {
                all.up_to_degree(degree)?
                    .difference(&degree.checked_sub(1).map_or(Ok(Family::none()), |less| all.up_to_degree(less))?)
            };
            Ok(Family::any_of(&degrees.into_iter().map(exactly).try_collect::<_, Vec<_>, _>()?)?)
        }
        (_, [name]) if name == SCHEMA => match named_labels(condition) {
            Some(labels) => listed(labels.into_iter().filter_map(|label| schemas.parse(label)).collect()),
            None if all.count() <= MAX_LISTED => {
                let each = all.schemas().collect_vec();
                let labels = StringArray::from_iter_values(
                    each.iter().map(|schema| schema.iter().map(|&at| &schemas.attributes[at]).join(",")),
                );
                true_for(condition, SCHEMA, Arc::new(labels)).map_or_else(
                    |_| Ok(all.clone()),
                    |kept| listed(kept.into_iter().map(|at| each[at].clone()).collect()),
                )
            }
            None => Ok(all.clone()),
        },
        _ => {
            let mut needed = schemas.names().positions(|attribute| rejects_nulls(condition, &|name| name == attribute));
            Ok(needed.try_fold(all.clone(), |family, attribute| family.difference(&family.lacking(attribute)?))?)
        }
    }
}

/// The labels of `_schema = '…'` or `_schema IN (…)`.
fn named_labels(condition: &Expr) -> Option<Vec<&str>> {
    let (column, labels) = match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Logic::Eq, right }) => (left, std::slice::from_ref(right.as_ref())),
        Expr::InList(list) if !list.negated => (&list.expr, &list.list[..]),
        _ => return None,
    };
    column.try_as_col().and_then(|_| labels.iter().map(|label| label.as_literal()?.try_as_str()?).collect())
}
