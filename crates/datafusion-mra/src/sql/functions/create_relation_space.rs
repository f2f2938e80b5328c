//! `create_relation_space(table, grouping_sets, aggregations, materialization)`

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::LogicalPlan;
use mra_cube::Family;

use super::Function;
use crate::error::Within;
use crate::logical::Cache;
use crate::sql::family::{Choices, Spelt};
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call, Form, Term};
use crate::value::Schemas;

pub(super) const CREATE_RELATION_SPACE: Function = Function {
    name: "create_relation_space",
    summary: "Aggregates a table once for each schema of a family",
    parameters: &["table", "grouping_sets", "aggregations", "materialization"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let mut definitions = Definitions::new(call.required("table", |term| binder.table(term))?);
    call.optional("aggregations", |term| definitions.add_aggregations(binder, term))?;
    let spelt = call.required("grouping_sets", |term| Spelt::grouping_sets(binder, term, &definitions.choices()))?;
    let (dimensions, schemas) = (definitions.attributes_of(&spelt).within("grouping_sets")?, spelt.schemas);
    let kept =
        call.optional("materialization", |term| materialized(binder, term, &schemas))?.filter(|kept| !kept.is_empty());
    let plan = definitions.into_space(
        schemas,
        dimensions,
        kept.clone().map(|relations| Cache { relations, rows: Arc::default() }),
    )?;
    if kept.is_some() && !plan.get_parameter_names()?.is_empty() {
        return plan_err!(
            "materialization: a space with placeholders differs from one use to the next, so it cannot be kept"
        );
    }
    Ok(plan)
}

/// The relations that are kept: all, none, or a family of them.
fn materialized(binder: &mut Binder, term: &Term, relations: &Schemas) -> Result<Family> {
    if let Form::Other = term.form()? {
        return match binder.literal(term)? {
            ScalarValue::Boolean(Some(all)) => Ok(if all { relations.family.clone() } else { Family::none() }),
            _ => plan_err!("expected true, false or a family of schemas, not {term}"),
        };
    }
    let choices = Choices {
        kind: "dimension",
        names: relations.names().collect(),
        rest: relations.names().collect(),
        is_table: false,
    };
    let Spelt { schemas, sources, .. } = Spelt::grouping_sets(binder, term, &choices)?;
    let kept = Schemas { attributes: sources, ..schemas }.over(relations.names())?;
    match kept.difference(&relations.family)?.difference(&Family::unit())?.schemas().next() {
        Some(stray) => plan_err!("{} is not among the grouping sets", relations.spelling(&stray)),
        None => Ok(kept.intersection(&relations.family)?),
    }
}
