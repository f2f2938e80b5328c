//! Rewrites of the physical plan, one a file.

mod float_predicates;
mod float_statistics;
mod keep_batches_small;
mod link_shares;
mod partial_statistics;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;

use crate::config::MraOptions;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
struct Rule {
    name: &'static str,
    is_on: fn(&MraOptions) -> bool,
    rewrite: fn(Plan) -> Result<Plan>,
}

pub(crate) fn add_to(optimizer: &mut PhysicalOptimizer) {
    // DataFusion's own rules read the statistics, and make the predicates and the repartitions.
    optimizer.rules.insert(0, Arc::new(partial_statistics::RULE));
    optimizer.rules.insert(0, Arc::new(float_statistics::RULE));
    optimizer
        .rules
        .extend([float_predicates::RULE, keep_batches_small::RULE, link_shares::RULE].map(|rule| Arc::new(rule) as _));
}

impl PhysicalOptimizerRule for Rule {
    fn name(&self) -> &str {
        self.name
    }

    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if (self.is_on)(&MraOptions::of(config)) { (self.rewrite)(plan) } else { Ok(plan) }
    }

    fn schema_check(&self) -> bool {
        true
    }
}
