//! `read_csv('sales.csv', option => value, …)`.
//!
//! It is a relation planner because DataFusion hands a table function its arguments without their names.

use std::sync::Arc;

use datafusion::common::{Result, TableReference, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{FunctionArg, TableFactor};

use super::options;
use super::sniffer::{Sniffer, local_file};

const NAME: &str = "read_csv";

#[derive(Debug)]
pub struct ReadCsv {
    pub sniffer: Sniffer,
    /// The planners of every other relation.
    pub others: Vec<Arc<dyn RelationPlanner>>,
}

impl RelationPlanner for ReadCsv {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let TableFactor::Table { name, args: Some(given), alias, sample, with_ordinality, .. } = &relation
            && name.to_string().eq_ignore_ascii_case(NAME)
        {
            if sample.is_some() || *with_ordinality {
                return plan_err!("{NAME}: TABLESAMPLE and WITH ORDINALITY are not supported");
            }
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
                self.plan(&given.args)?,
                alias.clone(),
            ))));
        }
        for planner in &self.others {
            match planner.plan_relation(relation, context)? {
                RelationPlanning::Original(declined) => relation = *declined,
                planned => return Ok(planned),
            }
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

impl ReadCsv {
    fn plan(&self, arguments: &[FunctionArg]) -> Result<LogicalPlan> {
        let (name, options) = options::parse(arguments).or_else(|problem| plan_err!("{NAME}: {problem}"))?;
        let Some(path) = local_file(&name) else {
            return plan_err!(
                "{NAME}: '{name}' is not a local file; for a folder, a glob or a URL use CREATE EXTERNAL TABLE"
            );
        };
        let table = self.sniffer.table(&name, &path, options, &Arc::default())?;
        // Scans are compared by name, so calls with different options need different ones.
        let call: Vec<_> = arguments.iter().map(FunctionArg::to_string).collect();
        let scan = TableReference::bare(format!("{NAME}({})", call.join(", ")));
        LogicalPlanBuilder::scan(scan, provider_as_source(table), None)?.alias(NAME)?.build()
    }
}
