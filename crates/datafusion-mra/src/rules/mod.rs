//! Rewrites of the logical plan, one a file.

mod apriori;
mod chain;
mod cheap_first;
mod check_insert;
mod conditions;
mod decode_dictionaries;
mod drop_unread;
mod filter_regions;
mod filter_scan;
mod fuse_population;
mod fuse_project;
mod fuse_represent;
mod lower_space;
mod narrow_regions;
mod narrow_space;
mod prune_columns;
mod top_k;
mod trace;
mod unstamp;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

pub(crate) use check_insert::CheckInsert;
pub(crate) use decode_dictionaries::DecodeDictionaries;
pub(crate) use unstamp::Unstamp;

use crate::config::{MraOptions, Strategy};

/// A rewrite of one node, which gives `None` where it does not apply.
#[derive(Debug)]
struct Rule {
    name: &'static str,
    order: ApplyOrder,
    /// Whether `mra.strategy = 'exhaustive'` turns it off.
    prunes: bool,
    rewrite: fn(&LogicalPlan) -> Result<Option<LogicalPlan>>,
}

type Rules = Vec<Arc<dyn OptimizerRule + Send + Sync>>;

/// These run before DataFusion's own rules, which would reshape the plans that they look for.
pub(crate) fn early() -> Rules {
    vec![
        // Fusion needs the `create_relation_space` nodes, so it goes before they are lowered.
        Arc::new(fuse_represent::RULE),
        Arc::new(fuse_project::RULE),
        Arc::new(fuse_population::RULE),
        Arc::new(narrow_space::RULE),
        Arc::new(lower_space::RULE),
    ]
}

/// These run after DataFusion's own rules, which bring filters and projections next to the nodes.
pub(crate) fn late() -> Rules {
    vec![
        // This makes predicates, so it goes before all that read them.
        Arc::new(filter_regions::RULE),
        Arc::new(cheap_first::RULE),
        Arc::new(narrow_regions::RULE),
        Arc::new(apriori::RULE),
        // No rule looks below a `TopK`, so the others have their turn first.
        Arc::new(top_k::RULE),
        // After all that change what is read.
        Arc::new(prune_columns::RULE),
        // The first pass tells `flatten` what is read, and the second passes its savings down.
        Arc::new(drop_unread::RULE),
        Arc::new(prune_columns::RULE),
        // Only now is it known whether anything reads the population.
        Arc::new(filter_scan::RULE),
    ]
}

impl OptimizerRule for Rule {
    fn name(&self) -> &str {
        self.name
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(self.order)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let is_off = || self.prunes && MraOptions::of(&config.options()).strategy == Strategy::Exhaustive;
        Ok(match (self.rewrite)(&plan)? {
            Some(rewritten) if !is_off() => Transformed::yes(rewritten),
            _ => Transformed::no(plan),
        })
    }
}
