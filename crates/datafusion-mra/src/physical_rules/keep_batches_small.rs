//! Under a tight memory limit, hands an operator's batches on as they are.
//!
//! ```text
//! RepartitionExec: RoundRobinBatch
//!   FlattenExec                       =>    FlattenExec
//! ```
//!
//! The operators cut their batches by bytes. A repartition joins them again up to a full batch of
//! rows, however long each row is. One that goes round robin only adds threads, so it can always go.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_plan::Partitioning;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::{Plan, Rule};
use crate::physical::Exec;

/// With this much for each partition, there is room for a full batch of rows that are each tens of kilobytes long.
const ROOMY_BYTES: usize = 512 << 20;

pub(super) const RULE: Rule = Rule { name: "mra_keep_batches_small", is_on: |_| true, rewrite };

fn rewrite(plan: Plan) -> Result<Plan> {
    let input = |node: &Plan| {
        let repartition = node.downcast_ref::<RepartitionExec>()?;
        let is_limited = Exec::of(repartition.input().as_ref())?.base().memory_per_partition < ROOMY_BYTES;
        (is_limited && matches!(repartition.partitioning(), Partitioning::RoundRobinBatch(_)))
            .then(|| Arc::clone(repartition.input()))
    };
    Ok(plan.transform_up(|node| Ok(input(&node).map_or(Transformed::no(node), Transformed::yes)))?.data)
}
