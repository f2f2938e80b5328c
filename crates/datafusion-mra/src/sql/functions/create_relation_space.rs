//! `create_relation_space(table, grouping_sets, aggregations, materialization)`

use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use mra_cube::Family;

use super::Function;
use crate::error::Within;
use crate::logical::Cache;
use crate::sql::family::{Choices, Spelt};
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call, Form, Term};
use crate::types::Schemas;
use crate::types::SliceTable;

pub(super) const CREATE_RELATION_SPACE: Function = Function {
    name: "create_relation_space",
    summary: "Aggregates a table once for each schema of a family",
    parameters: &["table", "grouping_sets", "aggregations", "materialization"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let definitions = Definitions::of_call(binder, call)?;
    let is_fixed = !changes_within_a_query(definitions.table())?;
    let spelt = call.required("grouping_sets", |term| Spelt::grouping_sets(binder, term, &definitions.choices()))?;
    let (dimensions, schemas) = (definitions.attributes_of(&spelt).within("grouping_sets")?, spelt.schemas);
    let kept = call
        .optional("materialization", |term| materialized(binder, term, &schemas))?
        .filter(|kept| is_fixed && !kept.is_empty());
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

/// Whether `table` reads a slice, an iteration of a recursive query or a row of an outer one. A space over it cannot be kept.
fn changes_within_a_query(table: &LogicalPlan) -> Result<bool> {
    let mut changes = !table.all_out_ref_exprs().is_empty();
    table.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::TableScan(scan) => {
                let is_work_table = source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>());
                changes |= is_work_table || SliceTable::of(scan).is_some();
            }
            // Its iterations are over by the time that the space is made.
            LogicalPlan::RecursiveQuery(_) if SliceTable::all_in(node).is_empty() => {
                return Ok(TreeNodeRecursion::Jump);
            }
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(changes)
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
