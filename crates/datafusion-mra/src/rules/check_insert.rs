//! Refuses to insert one space or slices into a stored one that has other columns, or cells into those of other measures.
//!
//! ```text
//! Dml: op=[Insert Into] table=[by_device]
//!   Projection: browser AS device, …           =>    an error
//!     Represent: [[browser]]
//! ```
//!
//! `INSERT` matches columns by position, so the stored description would give their values under the wrong names.

use datafusion::arrow::datatypes::{FieldRef, Fields};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};
use datafusion::optimizer::AnalyzerRule;
use itertools::Itertools;

use crate::storage::stamp;
use crate::types::table_fields;

/// An analyzer rule, since the optimizer merges away the projection that renames the columns.
#[derive(Debug)]
pub(crate) struct CheckInsert;

impl AnalyzerRule for CheckInsert {
    fn name(&self) -> &str {
        "mra_check_insert"
    }

    fn analyze(&self, plan: LogicalPlan, _config: &ConfigOptions) -> Result<LogicalPlan> {
        if let LogicalPlan::Dml(DmlStatement { table_name, target, op: WriteOp::Insert(_), input, .. }) = &plan
            && let [source] = input.inputs()[..]
            && stamp::fits(target.schema().fields())
            && stamp::fits(source.schema().fields())
        {
            let stamps = [&target.schema(), source.schema().inner()]
                .map(|own| stamp::find(own.fields()).unwrap_or_default().to_owned());
            if let Some(difference) = stamp::difference([&stamps[0], &stamps[1]]) {
                return Err(stamp::unstackable(&difference));
            }
            let (stored, given) = (spelling(target.schema().fields()), spelling(source.schema().fields()));
            if stored != given {
                return plan_err!(
                    "the stored value {table_name} has the columns {stored}, and cannot take rows of another schema: {given}"
                );
            }
        }
        Ok(plan)
    }
}

/// The names of the columns, and of those in their feature tables.
fn spelling(fields: &Fields) -> String {
    let name = |field: &FieldRef| match table_fields(field.data_type()) {
        Some(inner) => format!("{}: {}", field.name(), spelling(inner)),
        None => field.name().clone(),
    };
    format!("[{}]", fields.iter().map(name).join(", "))
}
