//! Takes the stamp off a result that has a space's columns and is no space.
//!
//! ```text
//!                               PlainTable
//! Limit                   =>      Limit
//!   CreateRelationSpace             CreateRelationSpace
//! ```
//!
//! Metadata leaks through `LIMIT`, `DISTINCT` and `UNION`. Stored, such a result would open as a
//! whole space. `SELECT * … WHERE` is still a space, and keeps its stamp.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

use crate::logical::recognise;
use crate::logical::{Declare, Node};
use crate::storage::stamp;
use crate::types::origin;

/// An analyzer rule, since an optimizer rule may not change a plan's schema.
#[derive(Debug)]
pub(crate) struct Unstamp;

impl AnalyzerRule for Unstamp {
    fn name(&self) -> &str {
        "mra_unstamp"
    }

    fn analyze(&self, plan: LogicalPlan, _config: &ConfigOptions) -> Result<LogicalPlan> {
        match plan {
            LogicalPlan::Copy(mut copy) => {
                copy.input = Arc::new(unstamp(Arc::unwrap_or_clone(copy.input))?);
                Ok(LogicalPlan::Copy(copy))
            }
            other => unstamp(other),
        }
    }
}

fn unstamp(plan: LogicalPlan) -> Result<LogicalPlan> {
    // A stamp that cannot be read stays on what is stored whole, for a release that can read it.
    let is_stored = matches!(origin(&plan).plan, LogicalPlan::TableScan(_));
    if !stamp::fits(plan.schema().fields()) || recognise(&plan).map_or(is_stored, |value| value.is_some()) {
        return Ok(plan);
    }
    let fields = plan.schema().iter().map(|(table, field)| (table.cloned(), stamp::unstamped(field))).collect();
    let schema = Arc::new(DFSchema::new_with_metadata(fields, plan.schema().metadata().clone())?);
    let node = Node::table(Declare { name: Declare::PLAIN_TABLE, details: Vec::new() }, plan, Schema::empty())?;
    Ok(Node { schema, ..node }.into_plan())
}
