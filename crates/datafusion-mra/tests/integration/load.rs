//! Cancelled queries, and many queries at once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::*;

use crate::support::*;

fn bounded() -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(1 << 30, 1.0).build_arc().unwrap();
    let context = SessionContext::new_with_config_rt(SessionConfig::new().with_target_partitions(2), runtime);
    datafusion_mra::install(&context);
    context
}

/// Lets other tasks run until `holds`. The deadline only turns a hang into a failure.
async fn until(what: &str, holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(120), "{what}");
        tokio::task::spawn_blocking(|| std::thread::sleep(Duration::from_millis(2))).await.unwrap();
    }
}

fn start(context: &SessionContext, sql: &str) -> tokio::task::JoinHandle<Vec<String>> {
    let (context, sql) = (context.clone(), sql.to_owned());
    tokio::spawn(async move { rows(&context, &sql).await })
}

/// None of these would end by itself. The runtime has one thread, which the work must leave free.
#[tokio::test(flavor = "current_thread")]
async fn endless_work_leaves_the_runtime_free_and_stops_when_dropped() {
    let columns = (0..50).map(|at| format!("value AS c{at}")).collect::<Vec<_>>().join(", ");
    let in_slices = |query: &str| format!("crawl((SELECT value FROM range(5000)), [[]], [sql([value], ({query}))])");
    for call in [
        format!("crawl((SELECT {columns} FROM range(100)), cube(*))"),
        in_slices("SELECT max(a.value + b.value + c.value) AS top FROM slice a, slice b, slice c"),
        in_slices(
            "WITH RECURSIVE r AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM r) SELECT max(i) AS top FROM r, slice",
        ),
    ] {
        let context = bounded();
        rows(&context, "SET mra.max_regions = 1000000000000000").await;
        let pool = Arc::clone(&context.runtime_env().memory_pool);
        let query = start(&context, &format!("SELECT count(*) FROM {call}"));
        until(&call, || pool.reserved() > 0).await;
        let begun = Instant::now();
        until(&call, || begun.elapsed() > Duration::from_millis(300)).await;
        assert_eq!(rows(&context, "SELECT count(*) FROM crawl((SELECT 1 AS k), [[k]])").await, ["1"]);
        query.abort();
        assert!(query.await.unwrap_err().is_cancelled(), "{call}");
        until(&call, || pool.reserved() == 0).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn concurrent_crawls_are_right_while_others_are_cancelled() {
    let context = bounded();
    let table =
        "SELECT value % 3 AS a, value % 5 AS b, value % 7 AS c, value % 31 AS day, value % 11 AS x FROM range(5000)";
    rows(&context, &format!("CREATE TABLE t AS {table}")).await;
    let queries = [
        "crawl(t, cube(a, b, c), predicates => [n > 100], aggregations => {n: count(*), m: median(x)})",
        "crawl(t, cube(a, b), [forecast(day, sum(x), 2)])",
        "crawl(t, cube(a, b, c), [divergence(avg(x))]) ORDER BY score DESC, _region LIMIT 5",
        "crawl(t, cube(a, c), [sql([day, s], (SELECT max(s) AS top FROM slice))], aggregations => {s: sum(x)})",
        "crawl(t, cube(a, b, c), predicates => [n < 200], aggregations => {n: count(*)}, redundancy => 'most_general')",
    ]
    .map(|call| format!("SELECT * FROM {call}"));
    let mut expected = Vec::new();
    for query in &queries {
        expected.push(rows(&context, query).await);
    }
    let mut running =
        (0..40).map(|at| (at % queries.len(), start(&context, &queries[at % queries.len()]))).collect::<Vec<_>>();
    // Each answer cancels another query, so they are caught at different stages.
    while let Some((at, query)) = running.pop() {
        assert_eq!(query.await.unwrap(), expected[at], "{}", queries[at]);
        let (at, query) = running.remove(running.len() / 2);
        query.abort();
        match query.await {
            Ok(found) => assert_eq!(found, expected[at]),
            Err(error) => assert!(error.is_cancelled()),
        }
    }
    until("the pool is not empty", || context.runtime_env().memory_pool.reserved() == 0).await;
}
