//! Gives the copies of a [`Share`](crate::logical::Share) one place for their rows.
//!
//! A plan is a tree, so each copy is planned by itself. They are linked here and not in the logical
//! plan, which a view or a prepared statement keeps from one query to the next.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};

use super::{Plan, Rule};
use crate::physical::ShareExec;

pub(super) const RULE: Rule = Rule { name: "mra_link_shares", is_on: |_| true, rewrite };

fn rewrite(plan: Plan) -> Result<Plan> {
    let mut firsts = HashMap::new();
    let mut linked = |node: &Plan| {
        let share = node.downcast_ref::<ShareExec>()?;
        let rows = Arc::clone(firsts.entry(share.id).or_insert_with(|| Arc::clone(&share.rows)));
        Some(Arc::new(ShareExec { rows, ..share.clone() }) as Plan)
    };
    Ok(plan.transform_up(|node| Ok(linked(&node).map_or(Transformed::no(node), Transformed::yes)))?.data)
}
