//! Gives an Arrow file plain columns in place of MRA's dictionaries.
//!
//! ```text
//! CopyTo: space.arrow          CopyTo: space.arrow
//!   Flatten              =>      DecodeDictionaries
//!                                  Flatten
//! ```
//!
//! A file has one dictionary for each column, and each of an operator's batches has its own.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use itertools::Itertools;

use crate::logical::recognise;
use crate::logical::{Declare, Node};
use crate::storage::stamp;

/// An analyzer rule, since an optimizer rule may not change a plan's schema.
#[derive(Debug)]
pub(crate) struct DecodeDictionaries;

impl AnalyzerRule for DecodeDictionaries {
    fn name(&self) -> &str {
        "mra_decode_dictionaries"
    }

    fn analyze(&self, plan: LogicalPlan, _config: &ConfigOptions) -> Result<LogicalPlan> {
        match plan {
            LogicalPlan::Copy(mut copy) if copy.file_type.get_ext() == "arrow" => {
                copy.input = Arc::new(decoded(Arc::unwrap_or_clone(copy.input))?);
                Ok(LogicalPlan::Copy(copy))
            }
            other => Ok(other),
        }
    }
}

fn decoded(plan: LogicalPlan) -> Result<LogicalPlan> {
    let fields = plan.schema().fields();
    let is_ours = stamp::find(fields).is_some() || plan.exists(|node| Ok(Node::of(node).is_some()))?;
    if !is_ours
        || fields.iter().all(|field| plain(field) == *field)
        || !fields.iter().map(|field| field.name()).all_unique()
    {
        return Ok(plan);
    }
    let fields = plan.schema().iter().map(|(table, field)| (table.cloned(), plain(field))).collect();
    let schema = Arc::new(DFSchema::new_with_metadata(fields, plan.schema().metadata().clone())?);
    let value = recognise(&plan).ok().flatten().map(Arc::new);
    let node = Node::table(Declare { name: Declare::DECODE, details: Vec::new() }, plan, Schema::empty())?;
    Ok(Node { schema, value, ..node }.into_plan())
}

/// `field` without dictionaries, in feature tables too.
fn plain(field: &FieldRef) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Dictionary(_, values) => values.as_ref().clone(),
        DataType::List(item) => DataType::List(plain(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(plain).collect()),
        other => other.clone(),
    };
    Arc::new(Field::clone(field).with_data_type(data_type))
}
