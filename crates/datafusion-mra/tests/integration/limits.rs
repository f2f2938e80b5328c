//! The fixed limits: a query at one runs, and a query past it is refused by name.

use crate::support::*;

#[tokio::test]
async fn dimensions() {
    let context = context(2);
    let query = |count: usize| {
        let columns = (0..count).map(|at| format!("value AS c{at}")).collect::<Vec<_>>().join(", ");
        format!("SELECT count(*) FROM crawl((SELECT {columns} FROM range(2)), [cube(*, max_degree => 1), rollup(*)])")
    };
    // Two regions for each of 256 single attributes and 255 longer prefixes.
    assert_eq!(rows(&context, &query(256)).await, ["1022"]);
    assert!(error(&context, &query(257)).await.contains("limit of 256"));
}

#[tokio::test]
async fn depth() {
    let context = context(2);
    let query = |depth: usize| {
        let innermost = "crawl((SELECT 1 AS k), [[k]], aggregations => {n: count(*)}, output => 'slices')".to_owned();
        let calls = (1..depth).fold(innermost, |inner, level| match level % 2 {
            0 => format!("slice_select({inner}, [n > 0])"),
            _ => format!("crawl({inner}, output => 'slices')"),
        });
        format!("SELECT k FROM {calls}")
    };
    assert_eq!(rows(&context, &query(32)).await, ["1"]);
    assert!(error(&context, &query(33)).await.contains("limit of 32"));
    assert!(error(&context, &query(2000)).await.contains("RecursionLimitExceeded"));
    rows(&context, "SET datafusion.sql_parser.recursion_limit = 500").await;
    assert!(error(&context, &query(100)).await.contains("limit of 32"));
}

const FIRST: &str = "SELECT * FROM crawl((SELECT 1 AS k), [[k]], aggregations => {n: count(*)}, output => 'slices')";

fn next(input: &str) -> String {
    format!("SELECT * FROM crawl({input}, predicates => [n > 0], output => 'slices')")
}

fn subqueries(depth: usize) -> String {
    (1..depth).fold(FIRST.to_owned(), |inner, _| next(&format!("({inner})")))
}

/// In a debug build, DataFusion's own recursion over subqueries and long plans needs more than a spawned thread's 2 MB.
fn with_a_main_threads_stack(check: impl Future<Output = ()> + Send + 'static) {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_stack_size(8 << 20).build();
    let runtime = runtime.unwrap();
    runtime.block_on(runtime.spawn(check)).unwrap();
}

#[test]
fn depth_through_subqueries() {
    with_a_main_threads_stack(async {
        let context = context(2);
        assert_eq!(rows(&context, &subqueries(32)).await.len(), 1);
        assert!(error(&context, &subqueries(33)).await.contains("limit of 32"));
    });
}

#[test]
fn named_steps_go_past_the_depth() {
    with_a_main_threads_stack(async {
        let steps = (1..40).map(|at| format!(", s{at} AS ({})", next(&format!("s{}", at - 1)))).collect::<String>();
        assert_eq!(rows(&context(2), &format!("WITH s0 AS ({FIRST}){steps} SELECT k FROM s39")).await, ["1"]);
    });
}

#[tokio::test]
async fn terms() {
    let context = context(1);
    let query = |count: usize, operator: &str| {
        let terms = (0..count).map(|at| format!("(k = {})", 2 * at)).collect::<Vec<_>>().join(operator);
        format!("SELECT count(*) FROM crawl((SELECT value AS k FROM range(999)), [[k]], predicates => [{terms}])")
    };
    assert_eq!(rows(&context, &query(2000, " OR ")).await, ["500"]);
    for operator in [" OR ", " + "] {
        assert!(error(&context, &query(20_000, operator)).await.contains("limit of 5000"));
    }
}

#[tokio::test]
async fn steps() {
    let context = context(1);
    let query = |last: i64, call: &str| {
        format!(
            "SELECT count(*) FROM crawl((SELECT unnest([0, 1, 2, {last}]) AS t), [[]], [{call}], aggregations => {{n: count(*)}})"
        )
    };
    assert_eq!(rows(&context, &query(999_999, "anomalies(t, n)")).await, ["4"]);
    for call in ["anomalies(t, n)", "change_points(t, n)", "forecast(t, n, 1)"] {
        for last in [1_000_000, i64::MAX] {
            assert!(error(&context, &query(last, call)).await.contains("limit of 1000000"), "{call}");
        }
    }
    assert!(error(&context, &query(3, "forecast(t, n, 1000001)")).await.contains("1000000"));
}

#[tokio::test]
async fn regions() {
    let context = context(2);
    let query = |count: usize| {
        let columns = (0..count).map(|at| format!("value AS c{at}")).collect::<Vec<_>>().join(", ");
        format!("SELECT count(*) FROM crawl((SELECT {columns} FROM range(10)), cube(*))")
    };
    rows(&context, "SET mra.max_regions = 70").await;
    for strategy in STRATEGIES {
        rows(&context, &format!("SET mra.strategy = '{strategy}'")).await;
        assert_eq!(rows(&context, &query(2)).await, ["30"]);
        for count in [4, 256] {
            assert!(error(&context, &query(count)).await.contains("mra.max_regions"), "{strategy}");
        }
    }
}
