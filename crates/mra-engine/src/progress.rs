//! The counts of a search that is running.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;

/// How far the searches of a plan have come.
pub struct Progress([usize; 3]);

impl Progress {
    /// `None` until one has read a row.
    pub(crate) fn of(plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let counts = ["rows_read", "regions_evaluated", "regions_pruned"].map(|name| total(plan, name));
        (counts != [0; 3]).then_some(Self(counts))
    }
}

impl std::fmt::Display for Progress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [rows, evaluated, pruned] = self.0.map(rounded);
        write!(f, "{rows} rows read, {evaluated} regions evaluated, {pruned} pruned")
    }
}

fn total(plan: &Arc<dyn ExecutionPlan>, metric: &str) -> usize {
    let at_node = plan.metrics().and_then(|metrics| metrics.sum_by_name(metric)).map_or(0, |sum| sum.as_usize());
    at_node + plan.children().into_iter().map(|child| total(child, metric)).sum::<usize>()
}

fn rounded(count: usize) -> String {
    match count {
        0..10_000 => count.to_string(),
        10_000..1_000_000 => format!("{}K", count / 1000),
        _ => format!("{:.1}M", count as f64 / 1e6),
    }
}
