//! `slice_internal_select(input, predicates, query)`

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit, when};
use itertools::Itertools;

use super::{Function, relation, result_db};
use crate::expr::coerced_fields;
use crate::expr::{aggregates_in, in_schemas, spelling, substitute, without_wrapping};
use crate::logical::{Share, SliceInternal};
use crate::names::column;
use crate::sql::enclosing::NamedPlans;
use crate::sql::predicates::{check_condition, column_named, columns_of, feature_scope, tables_and_region};
use crate::sql::scope::Scope;
use crate::sql::{Binder, Call, Term};
use crate::types::{Feature, Slices, Space, Value, names};

pub(super) const SLICE_INTERNAL_SELECT: Function = Function {
    name: "slice_internal_select",
    summary: "Filters the rows of feature tables",
    parameters: &["input", "predicates", "query"],
    build,
};

pub(super) const NAME: &str = "SliceInternalSelect";

/// A query names a relation that has no name of its own by its attributes, among this many.
const MAX_NAMED_RELATIONS: usize = 4096;

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (mut plan, value) = call.required("input", |term| binder.input(term))?;
    let Some(value) = value.filter(|value| !matches!(value, Value::Cells(_))) else {
        return plan_err!("input: expected slices or a space, not a plain table; filter that with WHERE");
    };
    if call.get("predicates").is_none() && call.get("query").is_none() {
        return plan_err!("predicates or query is needed");
    }
    let filtered = call.optional("predicates", |term| match &value {
        Value::Slices(slices) => filter_features(binder, term, plan.clone(), slices),
        Value::Space(space) => filter_relations(binder, term, plan.clone(), space),
        Value::Cells(_) => Ok(plan.clone()),
    })?;
    plan = filtered.unwrap_or(plan);
    let reduced = call.optional("query", |term| match &value {
        Value::Slices(slices) => result_db::of_features(binder, term, plan.clone(), slices),
        Value::Space(space) => result_db::of_relations(binder, term, plan.clone(), space),
        Value::Cells(_) => Ok(plan.clone()),
    })?;
    Ok(reduced.unwrap_or(plan))
}

fn row_condition(binder: &mut Binder, term: &Term, scope: &Scope, tables: NamedPlans) -> Result<Expr> {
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
    let (scope, tables) =
        (feature_scope(&[], &slices.features, &[])?, tables_and_region(&slices.features, &slices.attributes)?);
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
        let unqualified =
            |condition: &Expr| substitute(condition.clone(), |name| Some(column(column_named(feature, name)?.name())));
        let applicable: Vec<Expr> =
            conditions.iter().filter(|condition| applies(condition, feature)).map(unqualified).try_collect()?;
        if let Some(condition) = conjunction(applicable) {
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
    let is_read_again = !relation_tables(term, &input, space)?.0.is_empty();
    let input = if is_read_again { Share::over(input, Value::Space(space.clone()))? } else { input };
    let mut plan = LogicalPlanBuilder::from(input.clone());
    for term in term.items()? {
        let condition = row_condition(binder, &term, &scope, relation_tables(&term, &input, space)?.0)?;
        let read = columns_of(&condition);
        let values = names(&space.values).filter(|name| read.iter().any(|known| known == name)).collect_vec();
        let mut relations = space.schemas_with(&values)?;
        for dimension in names(&space.dimensions).positions(|name| read.iter().any(|known| known == name)) {
            relations.family = relations.family.difference(&relations.family.lacking(dimension)?)?;
        }
        if relations.family.is_empty() {
            return plan_err!("no relation has all the columns of {term}; the space has {}", space.listing());
        }
        let condition = without_wrapping(condition, &scope.schema)?;
        plan = match crate::expr::has_subquery(&condition) {
            true => plan.filter((!in_schemas(&relations)?).or(condition))?,
            false => plan.filter(when(in_schemas(&relations)?, condition).otherwise(lit(true))?)?,
        };
    }
    plan.build()
}

/// The relations whose names `term` could mean, and the dimensions of each.
pub(super) fn relation_tables(
    term: &Term,
    input: &LogicalPlan,
    space: &Space,
) -> Result<(NamedPlans, Vec<Vec<usize>>)> {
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
