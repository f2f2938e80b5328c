//! `slice_internal_select(input, predicates, query)`

use datafusion::common::{Column, NullEquality, Result, plan_err};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, lit, when};
use itertools::Itertools;
use mra_cube::Family;

use super::{Function, relation};
use crate::expressions::{aggregates_in, in_schemas, spelling, substitute};
use crate::logical::{Declare, SliceInternal, coerced_fields, stacked};
use crate::names::column;
use crate::sql::enclosing::Tables;
use crate::sql::predicates::{check_condition, column_named, columns_of, feature_scope, tables};
use crate::sql::scope::Scope;
use crate::sql::{Binder, Call, Term};
use crate::value::{Feature, SCHEMA, Slices, Space, Value, names, origin};

pub(super) const SLICE_INTERNAL_SELECT: Function = Function {
    name: "slice_internal_select",
    summary: "Filters the rows of feature tables",
    parameters: &["input", "predicates", "query"],
    build,
};

const NAME: &str = "SliceInternalSelect";

/// A query names a relation that has no name of its own by its attributes, among this many.
const MAX_NAMED_RELATIONS: usize = 4096;

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (mut plan, value) = call.required("input", |term| binder.input(term))?;
    let Some(value) = value else {
        return plan_err!("input: expected slices or a space, not a plain table; filter that with WHERE");
    };
    if call.get("predicates").is_none() && call.get("query").is_none() {
        return plan_err!("predicates or query is needed");
    }
    let filtered = call.optional("predicates", |term| match &value {
        Value::Slices(slices) => filter_features(binder, term, plan.clone(), slices),
        Value::Space(space) => filter_relations(binder, term, plan.clone(), space),
    })?;
    plan = filtered.unwrap_or(plan);
    let reduced = call.optional("query", |term| match &value {
        Value::Slices(slices) => reduce_features(binder, term, plan.clone(), slices),
        Value::Space(space) => reduce_relations(binder, term, plan.clone(), space),
    })?;
    Ok(reduced.unwrap_or(plan))
}

fn row_condition(binder: &mut Binder, term: &Term, scope: &Scope, tables: Tables) -> Result<Expr> {
    let condition = binder.expr_with_tables(term, scope, tables)?;
    if !aggregates_in(&condition).is_empty() {
        return plan_err!(
            "{term} has an aggregate, but it tests each row; put the aggregate in a subquery, or use slice_select"
        );
    }
    check_condition(&condition, scope)?;
    Ok(condition)
}

fn filter_features(binder: &mut Binder, term: &Term, input: LogicalPlan, slices: &Slices) -> Result<LogicalPlan> {
    let (scope, tables) = (feature_scope(&[], &slices.features, &[])?, tables(&slices.features)?);
    let conditions: Vec<Expr> =
        term.items()?.iter().map(|term| row_condition(binder, term, &scope, tables.clone())).try_collect()?;
    let applies = |condition: &Expr, feature: &Feature| {
        columns_of(condition).iter().all(|name| column_named(feature, name).is_some())
    };
    if let Some(stray) =
        conditions.iter().find(|condition| !slices.features.iter().any(|feature| applies(condition, feature)))
    {
        return plan_err!(
            "no feature table has all the columns of {}; they are {}",
            spelling(stray),
            slices.features.iter().join(", ")
        );
    }
    let mut queries = Vec::new();
    for (feature, (_, table)) in slices.features.iter().zip(tables) {
        let own =
            |condition: &Expr| substitute(condition.clone(), |name| Some(column(column_named(feature, name)?.name())));
        let own: Vec<Expr> =
            conditions.iter().filter(|condition| applies(condition, feature)).map(own).try_collect()?;
        if let Some(condition) = conjunction(own) {
            // An alias keeps a subquery's own scan of this table apart from the row being tested.
            let query = LogicalPlanBuilder::from(table).alias("__row")?.filter(condition)?.build()?;
            coerced_fields(&query, &binder.options)?;
            queries.push((feature.clone(), query));
        }
    }
    SliceInternal { name: NAME, queries }.over(input, slices.clone())
}

fn filter_relations(binder: &mut Binder, term: &Term, input: LogicalPlan, space: &Space) -> Result<LogicalPlan> {
    let scope = Scope::of("attribute", &space.attributes().cloned().collect_vec())?;
    let mut plan = LogicalPlanBuilder::from(input.clone());
    for term in term.items()? {
        let condition = row_condition(binder, &term, &scope, relation_tables(&term, &input, space)?.0)?;
        let read = columns_of(&condition);
        let values = names(&space.values).filter(|name| read.iter().any(|own| own == name)).collect_vec();
        let mut relations = space.schemas_with(&values)?;
        for dimension in names(&space.dimensions).positions(|name| read.iter().any(|own| own == name)) {
            relations.family = relations.family.difference(&relations.family.lacking(dimension)?)?;
        }
        if relations.family.is_empty() {
            return plan_err!("no relation has all the columns of {term}; the space has {}", space.listing());
        }
        plan = match crate::expressions::has_subquery(&condition) {
            true => plan.filter((!in_schemas(&relations)?).or(condition))?,
            false => plan.filter(when(in_schemas(&relations)?, condition).otherwise(lit(true))?)?,
        };
    }
    plan.build()
}

fn reduce_features(binder: &mut Binder, term: &Term, input: LogicalPlan, slices: &Slices) -> Result<LogicalPlan> {
    let tables = tables(&slices.features)?;
    let participants = participants(binder, term, &tables)?;
    let reduce = |(position, rows): (usize, LogicalPlan)| {
        Ok((slices.features[position].clone(), semi_join(tables[position].1.clone(), rows)?))
    };
    SliceInternal { name: NAME, queries: participants.into_iter().map(reduce).collect::<Result<_>>()? }
        .over(input, slices.clone())
}

fn reduce_relations(binder: &mut Binder, term: &Term, input: LogicalPlan, space: &Space) -> Result<LogicalPlan> {
    let (tables, schemas) = relation_tables(term, &input, space)?;
    let (all, mut parts, mut reduced) = (space.schemas_with(&[])?, Vec::new(), Family::none());
    for (position, rows) in participants(binder, term, &tables)? {
        let label = schemas[position].iter().map(|&dimension| space.dimensions[dimension].name()).join(",");
        parts.push(semi_join(
            LogicalPlanBuilder::from(input.clone()).filter(column(SCHEMA).eq(lit(label)))?.build()?,
            rows,
        )?);
        reduced = reduced.union(&Family::single(&schemas[position]))?;
    }
    if reduced != all.family {
        parts.push(LogicalPlanBuilder::from(input).filter(!in_schemas(&all.with_family(reduced))?)?.build()?);
    }
    Declare { name: NAME, details: Vec::new() }.over(stacked(parts)?, Value::Space(space.clone()))
}

/// The relations whose names `term` could mean, and the dimensions of each.
fn relation_tables(term: &Term, input: &LogicalPlan, space: &Space) -> Result<(Tables, Vec<Vec<usize>>)> {
    let mut found = Vec::new();
    for relations in &space.relations {
        for schema in relations.family.schemas().take(MAX_NAMED_RELATIONS) {
            let attributes = schema
                .iter()
                .map(|&dimension| space.dimensions[dimension].name())
                .chain(relations.values.iter().map(String::as_str));
            let name = relations.name.clone().unwrap_or_else(|| { attributes }.join("_"));
            if term.may_name_table(&name) {
                found.push(((name, relation::at(input.clone(), space, &schema)?), schema));
            }
        }
    }
    Ok(found.into_iter().unzip())
}

/// For each of `tables` that is in the query's `FROM`: its position, and its rows in the result.
fn participants(binder: &mut Binder, term: &Term, tables: &Tables) -> Result<Vec<(usize, LogicalPlan)>> {
    let query = binder.query(term, tables.clone())?;
    coerced_fields(&query, &binder.options)?;
    let mut joined = &query;
    while let LogicalPlan::Projection(_) | LogicalPlan::Sort(_) | LogicalPlan::Distinct(_) = joined {
        joined = joined.inputs()[0];
    }
    let mut uses = Vec::new();
    find_uses(joined, tables, &mut uses);
    uses.retain(|(_, columns)| columns.iter().all(|column| joined.schema().has_column(column)));
    if uses.is_empty() {
        return plan_err!(
            "expected (SELECT * FROM a, b WHERE …) over the input's own tables, with no GROUP BY, LIMIT or UNION"
        );
    }
    let rows = |(position, uses): (usize, Vec<Vec<Column>>)| {
        let project = |columns: Vec<Column>| LogicalPlanBuilder::from(joined.clone()).project(columns)?.build();
        Ok((position, stacked(uses.into_iter().map(project).try_collect()?)?))
    };
    uses.into_iter().into_group_map().into_iter().sorted_by_key(|(position, _)| *position).map(rows).collect()
}

/// Lists each of `tables` in a tree of joins, with its columns there.
fn find_uses(plan: &LogicalPlan, tables: &Tables, uses: &mut Vec<(usize, Vec<Column>)>) {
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
