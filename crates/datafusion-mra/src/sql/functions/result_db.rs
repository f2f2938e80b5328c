//! `SELECT RESULTDB`, the `query` of `slice_internal_select`: each table of a join, cut down to the rows that take part in it.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, NullEquality, Result, ScalarValue, plan_err};
use datafusion::logical_expr::{
    Distinct, Expr, Join, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder, Projection, lit,
};
use itertools::Itertools;
use mra_cube::Family;

use super::slice_internal_select::{NAME, relation_tables};
use crate::expr::coerced_fields;
use crate::expr::{in_schemas, replace, spelling};
use crate::logical::{Declare, Share, SliceInternal, stacked};
use crate::names::column;
use crate::sql::enclosing::NamedPlans;
use crate::sql::predicates::tables;
use crate::sql::{Binder, Term};
use crate::types::{Attribute, BOOKKEEPING, Feature, Relations, SCHEMA, Slices, Space, Value, names, origin};

/// A table that is in the query's result.
struct Participant {
    /// Among the input's tables.
    position: usize,
    /// Its rows in the join, some of them many times.
    rows: LogicalPlan,
    /// Those of its columns that the query lists. `None` for `SELECT *`.
    listed: Option<Vec<String>>,
}

impl Participant {
    fn keeps(&self, attribute: &Attribute) -> bool {
        attribute.is_dimension()
            || self.listed.as_ref().is_none_or(|listed| listed.iter().any(|name| name == attribute.name()))
    }
}

fn has_list(participants: &[Participant]) -> bool {
    participants.iter().any(|participant| participant.listed.is_some())
}

pub(super) fn of_features(
    binder: &mut Binder,
    term: &Term,
    input: LogicalPlan,
    slices: &Slices,
) -> Result<LogicalPlan> {
    let tables = tables(&slices.features)?;
    let (participants, mut queries) = (participants(binder, term, &tables)?, Vec::new());
    for participant in &participants {
        let mut feature: Feature = slices.features[participant.position].clone();
        feature.columns.retain(|attribute| participant.keeps(attribute));
        let rows = semi_join(tables[participant.position].1.clone(), participant.rows.clone())?;
        let query = LogicalPlanBuilder::from(rows).project(names(&feature.columns).map(column))?.build()?;
        queries.push((feature, query));
    }
    let output = match has_list(&participants) {
        true => slices.with_features(queries.iter().map(|(feature, _)| feature.clone()).collect()),
        false => slices.clone(),
    };
    SliceInternal { name: NAME, queries }.over(input, output)
}

pub(super) fn of_relations(binder: &mut Binder, term: &Term, input: LogicalPlan, space: &Space) -> Result<LogicalPlan> {
    let input = Share::over(input, Value::Space(space.clone()))?;
    let (tables, schemas) = relation_tables(term, &input, space)?;
    let participants = participants(binder, term, &tables)?;
    let output = if has_list(&participants) { listed_space(space, &participants, &schemas) } else { space.clone() };
    let (all, mut parts, mut reduced) = (space.schemas_with(&[])?, Vec::new(), Family::none());
    for participant in &participants {
        let schema = &schemas[participant.position];
        let label = schema.iter().map(|&dimension| space.dimensions[dimension].name()).join(",");
        let relation = LogicalPlanBuilder::from(input.clone()).filter(column(SCHEMA).eq(lit(label)))?.build()?;
        let value = |attribute: &Attribute| match participant.keeps(attribute) {
            true => Ok(column(attribute.name())),
            false => Ok(lit(ScalarValue::try_from(attribute.data_type())?).alias(attribute.name())),
        };
        let labels = BOOKKEEPING.into_iter().filter(|name| input.schema().has_column_with_unqualified_name(name));
        let columns: Vec<Expr> =
            labels.map(column).map(Ok).chain(output.attributes().map(value)).collect::<Result<_>>()?;
        parts.push(LogicalPlanBuilder::from(semi_join(relation, participant.rows.clone())?).project(columns)?.build()?);
        reduced = reduced.union(&Family::single(schema))?;
    }
    if reduced != all.family && !has_list(&participants) {
        parts.push(LogicalPlanBuilder::from(input).filter(!in_schemas(&all.with_family(reduced))?)?.build()?);
    }
    Declare { name: NAME, details: Vec::new() }.over(stacked(parts)?, Value::Space(output))
}

/// The space of just the listed relations and values. `schemas` has each table's dimensions.
fn listed_space(space: &Space, participants: &[Participant], schemas: &[Vec<usize>]) -> Space {
    let kept = participants
        .iter()
        .flat_map(|participant| schemas[participant.position].clone())
        .sorted()
        .dedup()
        .collect_vec();
    let relation = |participant: &Participant| {
        let schema = &schemas[participant.position];
        let whole = space.relations.iter().find(|relations| relations.family.contains(schema))?;
        let values = space.values.iter().filter(|value| participant.keeps(value)).map(|value| value.name().to_owned());
        let family = Family::single(&kept.iter().positions(|dimension| schema.contains(dimension)).collect_vec());
        Some(Relations { family, values: values.collect(), name: whole.name.clone() })
    };
    let is_listed = |value: &&Attribute| participants.iter().any(|participant| participant.keeps(value));
    Space {
        dimensions: kept.iter().map(|&dimension| space.dimensions[dimension].clone()).collect(),
        values: space.values.iter().filter(is_listed).cloned().collect(),
        relations: participants.iter().filter_map(relation).collect(),
        has_regions: space.has_regions,
    }
}

/// Those of `tables` that the query gives, in their order.
fn participants(binder: &mut Binder, term: &Term, tables: &NamedPlans) -> Result<Vec<Participant>> {
    let query = binder.query(term, tables.clone())?;
    coerced_fields(&query, &binder.options)?;
    let (joined, list) = select_list(&query)?;
    let mut uses = Vec::new();
    find_uses(joined, tables, &mut uses);
    uses.retain(|(_, columns)| columns.iter().all(|column| joined.schema().has_column(column)));
    if uses.is_empty() {
        return plan_err!(
            "expected (SELECT * FROM a, b WHERE …) over the input's own tables, with no GROUP BY, LIMIT or UNION, and no DISTINCT ON"
        );
    }
    // `SELECT 1` lists no column, as in `EXISTS`.
    let list = list.filter(|list| !term.selects_all() && list.iter().any(Expr::any_column_refs));
    let listed = |columns: &[Column]| {
        let is_listed = |column: &&Column| list.iter().flatten().any(|item| item.try_as_col() == Some(column));
        columns.iter().filter(is_listed).map(|column| column.name.clone()).collect_vec()
    };
    if let Some(list) = &list {
        for (item, field) in list.iter().zip(query.schema().fields()) {
            let is_as_it_is = |listed: &Column| {
                listed.name == *field.name() && uses.iter().any(|(_, columns)| columns.contains(listed))
            };
            if !item.try_as_col().is_some_and(is_as_it_is) {
                return plan_err!(
                    "it can list only columns of the input's tables, under their own names, and not {}",
                    item.try_as_col().map_or_else(|| spelling(item), |_| field.name().clone())
                );
            }
        }
        if let Some(key) = list.iter().find(|item| is_left_key_of_outer_using(joined, item)) {
            return plan_err!(
                "after a RIGHT or FULL JOIN … USING, {} is only the left table's; join with ON, and name the table",
                spelling(key)
            );
        }
        uses.retain(|(_, columns)| !listed(columns).is_empty());
    }
    if uses.len() > 1 && is_volatile(joined, tables)? {
        return plan_err!(
            "a volatile condition would choose other rows for each table; put it in predicates, or in the input"
        );
    }
    let participant = |(position, uses): (usize, Vec<Vec<Column>>)| {
        let listed = list.as_ref().map(|_| uses.iter().flat_map(|columns| listed(columns)).collect());
        let project = |columns: Vec<Column>| LogicalPlanBuilder::from(joined.clone()).project(columns)?.build();
        Ok(Participant { position, rows: stacked(uses.into_iter().map(project).try_collect()?)?, listed })
    };
    uses.into_iter().into_group_map().into_iter().sorted_by_key(|(position, _)| *position).map(participant).collect()
}

/// The plan of a query's `FROM` and `WHERE`, and its select list over that plan's columns, if it has one.
fn select_list(query: &LogicalPlan) -> Result<(&LogicalPlan, Option<Vec<Expr>>)> {
    let (mut plan, mut list) = (query, None);
    while let LogicalPlan::Projection(_) | LogicalPlan::Sort(_) | LogicalPlan::Distinct(Distinct::All(_)) = plan {
        if let LogicalPlan::Projection(Projection { expr: exprs, .. }) = plan {
            let definition = |part: &Expr| {
                part.try_as_col()
                    .map(|read| Ok(exprs[plan.schema().index_of_column(read)?].clone().unalias()))
                    .transpose()
            };
            let above: Vec<Expr> =
                list.unwrap_or_else(|| plan.schema().columns().into_iter().map(Expr::Column).collect());
            list = Some(above.into_iter().map(|item| replace(item, definition)).try_collect()?);
        }
        plan = plan.inputs()[0];
    }
    Ok((plan, list))
}

/// DataFusion does not coalesce such a key, so listing it would lose the rows that only the right table has.
fn is_left_key_of_outer_using(plan: &LogicalPlan, item: &Expr) -> bool {
    let is_here = match plan {
        LogicalPlan::Join(Join { join_constraint: JoinConstraint::Using, join_type, on, .. }) => {
            matches!(join_type, JoinType::Right | JoinType::Full) && on.iter().any(|(left, _)| left == item)
        }
        _ => false,
    };
    is_here || plan.inputs().into_iter().any(|input| is_left_key_of_outer_using(input, item))
}

/// Whether the query's own part of `plan`, above `tables`, calls a volatile function.
fn is_volatile(plan: &LogicalPlan, tables: &NamedPlans) -> Result<bool> {
    let visit = |node: &LogicalPlan| match tables.iter().any(|(_, table)| node == table) {
        true => Ok(TreeNodeRecursion::Jump),
        false if node.expressions().iter().any(Expr::is_volatile) => Ok(TreeNodeRecursion::Stop),
        false => Ok(TreeNodeRecursion::Continue),
    };
    Ok(plan.apply_with_subqueries(visit)? == TreeNodeRecursion::Stop)
}

/// Lists each of `tables` in a tree of joins, with its columns there.
fn find_uses(plan: &LogicalPlan, tables: &NamedPlans, uses: &mut Vec<(usize, Vec<Column>)>) {
    match tables.iter().position(|(_, table)| origin(plan).plan == table) {
        Some(position) => uses.push((position, plan.schema().columns())),
        None if matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) => {
            plan.inputs().into_iter().for_each(|input| find_uses(input, tables, uses))
        }
        None => {}
    }
}

/// The rows of `table` that agree with one of `rows` in all of that one's columns. Equal rows take part alike, so none needs a number.
fn semi_join(table: LogicalPlan, rows: LogicalPlan) -> Result<LogicalPlan> {
    let keys =
        |side: &str| rows.schema().fields().iter().map(|field| Column::new(Some(side), field.name())).collect_vec();
    let (keys, rows) =
        ((keys("__table"), keys("__result")), LogicalPlanBuilder::from(rows).alias("__result")?.build()?);
    LogicalPlanBuilder::from(table)
        .alias("__table")?
        .join_detailed(rows, JoinType::LeftSemi, keys, None, NullEquality::NullEqualsNull)?
        .build()
}
