//! A line on a terminal's standard error that shows how a long search is going.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::physical_plan::ExecutionPlan;

const SILENCE: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_millis(200);
/// Goes to the start of the line, and erases it.
const ERASE: &str = "\r\x1b[K";

/// Awaits `work`, which runs `plan`. The line is gone when this ends or is dropped.
pub async fn showing<T>(plan: &Arc<dyn ExecutionPlan>, work: impl Future<Output = T>) -> T {
    if !std::io::stderr().is_terminal() {
        return work.await;
    }
    tokio::select! {
        result = work => result,
        never = show(plan) => match never {},
    }
}

struct Line;

impl Drop for Line {
    fn drop(&mut self) {
        eprint!("{ERASE}");
    }
}

async fn show(plan: &Arc<dyn ExecutionPlan>) -> std::convert::Infallible {
    let (start, mut line) = (Instant::now(), None);
    tokio::time::sleep(SILENCE).await;
    loop {
        if let Some(progress) = Progress::of(plan) {
            line.get_or_insert_with(|| Line);
            eprint!("{ERASE}{} s: {progress}", start.elapsed().as_secs());
        }
        tokio::time::sleep(PERIOD).await;
    }
}

/// How far the searches of a plan have come.
pub struct Progress([usize; 3]);

impl Progress {
    /// `None` until one has read a row.
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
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
