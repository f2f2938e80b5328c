//! The hook into DataFusion's SQL planner.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::sqlparser::ast::{ObjectNamePart, TableFactor};

use super::Binder;
use super::functions::Function;
use super::term::{arguments, word};
use crate::transformations::Registry;

const MAX_DEPTH: usize = 32;

thread_local! {
    /// How many calls enclose the one being planned. DataFusion's context has no room for it.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

/// One level of nesting, for as long as it lives.
struct Nesting;

impl Nesting {
    fn enter() -> Result<Self> {
        if DEPTH.get() == MAX_DEPTH {
            return plan_err!(
                "calls are nested past the limit of {MAX_DEPTH}; name the inner ones with WITH or a view"
            );
        }
        DEPTH.set(DEPTH.get() + 1);
        Ok(Self)
    }
}

impl Drop for Nesting {
    fn drop(&mut self) {
        DEPTH.set(DEPTH.get() - 1);
    }
}

#[derive(Debug)]
pub(crate) struct MraRelationPlanner {
    pub registry: Arc<Registry>,
}

impl RelationPlanner for MraRelationPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (name, given, alias) = match &relation {
            TableFactor::Table { name, args: Some(args), alias, .. } => (name, &args.args, alias),
            TableFactor::Function { name, args, alias, .. } => (name, args, alias),
            _ => return Ok(RelationPlanning::Original(Box::new(relation))),
        };
        let function = match &name.0[..] {
            [ObjectNamePart::Identifier(name)] => Function::named(&word(name, true).text),
            _ => None,
        };
        let Some(function) = function else {
            return match misspelling(&name.to_string(), context) {
                Some(meant) => plan_err!("there is no table function named {name}; did you mean {meant}?"),
                None => Ok(RelationPlanning::Original(Box::new(relation))),
            };
        };
        if let TableFactor::Table { sample: Some(_), .. } | TableFactor::Table { with_ordinality: true, .. } = relation
        {
            return Err(DataFusionError::Plan(format!("{name}: TABLESAMPLE and WITH ORDINALITY are not supported")));
        }
        let _nesting = Nesting::enter()?;
        let options = Arc::new(context.context_provider().options().clone());
        let given = arguments(given, options.sql_parser.enable_ident_normalization);
        let plan = function.plan(&mut Binder { context, registry: &self.registry, options }, given)?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))))
    }
}

/// The function that `name` is one slip away from, unless a host's function or planner may know it.
fn misspelling(name: &str, context: &dyn RelationPlannerContext) -> Option<&'static str> {
    let meant = Function::names().find(|known| strsim::damerau_levenshtein(known, &name.to_lowercase()) == 1)?;
    let state = super::catalog::session(context).ok()?;
    (!state.table_functions().contains_key(name) && state.relation_planners().len() == 1).then_some(meant)
}
