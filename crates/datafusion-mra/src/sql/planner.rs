//! The hook into DataFusion's SQL planner.

use std::sync::Arc;

use datafusion::common::{Result, TableReference, plan_err};
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::sqlparser::ast::{FunctionArg, ObjectName, ObjectNamePart, TableFactor};

use super::binder::Frontend;
use super::enclosing::{self, Frame};
use super::functions::Function;
use super::term::{arguments, word};
use super::{Binder, catalog, depth};
use crate::storage::footer;

use crate::transformations::Registry;

#[derive(Debug)]
pub(crate) struct MraRelationPlanner {
    pub registry: Arc<Registry>,
}

impl RelationPlanner for MraRelationPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        depth::limit(&mut relation)?;
        let planned = match &relation {
            TableFactor::Table { name, args: Some(given), alias, sample, with_ordinality, .. } => {
                let plan = self.call(name, &given.args, context)?;
                if plan.is_some() && (sample.is_some() || *with_ordinality) {
                    return plan_err!("{name}: TABLESAMPLE and WITH ORDINALITY are not supported");
                }
                plan.map(|plan| PlannedRelation::new(plan, alias.clone()))
            }
            TableFactor::Function { name, args, alias, .. } => {
                self.call(name, args, context)?.map(|plan| PlannedRelation::new(plan, alias.clone()))
            }
            TableFactor::Table { name, alias, .. } if !enclosing::is_deferred() => {
                match enclosing_table(name, context)? {
                    Some(plan) => Some(PlannedRelation::new(plan, alias.clone())),
                    None => stored_value(name, &relation, context)?,
                }
            }
            _ => None,
        };
        Ok(planned.map_or_else(
            || RelationPlanning::Original(Box::new(relation)),
            |planned| RelationPlanning::Planned(Box::new(planned)),
        ))
    }
}

type Plan = Option<datafusion::logical_expr::LogicalPlan>;

impl MraRelationPlanner {
    fn call(&self, name: &ObjectName, given: &[FunctionArg], context: &mut dyn RelationPlannerContext) -> Result<Plan> {
        let [ObjectNamePart::Identifier(ident)] = &name.0[..] else { return Ok(None) };
        let Some(function) = Function::named(&word(ident, true).text) else {
            if self.registry.all().iter().any(|known| known.name() == word(ident, true).text)
                && is_unclaimed(&ident.value, context)
            {
                return plan_err!(
                    "{name} is a slice transformation; it goes in a crawl, as in crawl(table, cube(a, b), [{name}(…)])"
                );
            }
            return misspelling(&ident.value, context)
                .map_or(Ok(None), |meant| plan_err!("there is no table function named {name}; did you mean {meant}?"));
        };

        // These names came after the first release, by which time a host may have had functions of its own under them.
        if ["cells", "explain_metric", "incidents", "profile"].contains(&function.name)
            && catalog::session(context)?.table_functions().contains_key(function.name)
        {
            return Ok(None);
        }
        let options = Arc::new(context.context_provider().options().clone());
        let given = arguments(given, options.sql_parser.enable_ident_normalization);
        let mut binder = Binder { frontend: Frontend::Sql(context), registry: &self.registry, options };
        enclosing::inside(Frame::Call, || function.plan(&mut binder, given)).map(Some)
    }
}

/// The function that `name` is one slip away from, unless a host's function or planner may know it.
fn misspelling(name: &str, context: &dyn RelationPlannerContext) -> Option<&'static str> {
    let meant = Function::names().find(|known| strsim::damerau_levenshtein(known, &name.to_lowercase()) == 1)?;
    is_unclaimed(name, context).then_some(meant)
}

fn is_unclaimed(name: &str, context: &dyn RelationPlannerContext) -> bool {
    catalog::session(context)
        .is_ok_and(|state| !state.table_functions().contains_key(name) && state.relation_planners().len() == 1)
}

/// A feature table that a subquery in an argument names, or a CTE that only the resolver knows so far.
fn enclosing_table(name: &ObjectName, context: &dyn RelationPlannerContext) -> Result<Plan> {
    let [ObjectNamePart::Identifier(ident)] = &name.0[..] else { return Ok(None) };
    let word = word(ident, context.context_provider().options().sql_parser.enable_ident_normalization);
    match enclosing::table(&word) {
        Some(table) => LogicalPlanBuilder::from(table).alias(TableReference::bare(word.text))?.build().map(Some),
        None => Ok(enclosing::cte(&word.text)),
    }
}

/// A table of Parquet files that may hold a space or slices. Any query may store it again, so this
/// cannot wait until it is an argument.
fn stored_value(
    name: &ObjectName,
    relation: &TableFactor,
    context: &mut dyn RelationPlannerContext,
) -> Result<Option<PlannedRelation>> {
    let source = context
        .object_name_to_table_reference(name.clone())
        .and_then(|table| context.context_provider().get_table_source(table));
    if !source.is_ok_and(|source| footer::candidate(&source).is_some()) {
        return Ok(None);
    }
    let plan = enclosing::inside(Frame::Deferred, || context.plan(relation.clone()))?;
    Ok(Some(PlannedRelation::new(footer::restore(plan, &|| catalog::session(context))?, None)))
}
