//! Plans each table and call of a statement once, however often the resolver asks for its columns.

use std::collections::HashMap;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::sqlparser::ast::{Spanned, TableFactor};
use datafusion::sql::sqlparser::tokenizer::Span;
use parking_lot::Mutex;

use crate::sql::has_feature_tables;

/// The plans, by where their names are in the statement. One that is being planned has `None`.
#[derive(Debug, Default)]
pub(super) struct PlannedTables(Mutex<HashMap<Span, Option<LogicalPlan>>>);

impl RelationPlanner for PlannedTables {
    fn plan_relation(&self, table: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        let place = match &table {
            TableFactor::Table { name, .. } | TableFactor::Function { name, .. } => name.span(),
            _ => Span::empty(),
        };
        // One argument may be planned over several sets of feature tables.
        if place == Span::empty() || has_feature_tables() {
            return Ok(RelationPlanning::Original(Box::new(table)));
        }
        let known = self.0.lock().get(&place).cloned();
        let plan = match known {
            Some(None) => return Ok(RelationPlanning::Original(Box::new(table))),
            Some(Some(plan)) => plan,
            None => {
                self.0.lock().insert(place, None);
                let planned = context.plan(table);
                self.0.lock().remove(&place);
                let plan = planned?;
                if !reads_work_table(&plan)? {
                    self.0.lock().insert(place, Some(plan.clone()));
                }
                plan
            }
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
    }
}

/// Each planning of a recursive CTE makes a work table, and takes a scan of any other for no recursion.
fn reads_work_table(plan: &LogicalPlan) -> Result<bool> {
    let end = plan.apply_with_subqueries(|node| {
        Ok(match node {
            LogicalPlan::RecursiveQuery(_) => TreeNodeRecursion::Jump,
            LogicalPlan::TableScan(scan)
                if source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>()) =>
            {
                TreeNodeRecursion::Stop
            }
            _ => TreeNodeRecursion::Continue,
        })
    })?;
    Ok(end == TreeNodeRecursion::Stop)
}
