//! What runs where.

use datafusion::prelude::SessionContext;
use mra_distributed::Coordinator;

use crate::support::*;

const CRAWL: &str = "SELECT * FROM crawl(t, cube(a, b), [trend(day, n)], aggregations => {n: count(*)})";

/// What `plan` leaves to the coordinator.
fn head(plan: &str) -> &str {
    plan.split("Network").next().unwrap()
}

#[tokio::test]
async fn a_large_table_is_searched_and_transformed_on_the_workers() {
    let (spread, _) = both(&workers(2, || local(2)).await, 100).await;
    let plan = plan(&spread, CRAWL).await;
    assert!(
        plan.contains("CrawlScatterExec") && plan.contains("SliceTransformExec") && !head(&plan).contains("Slice"),
        "{plan}"
    );
    for format in ["indent", "tree"] {
        assert!(rows(&spread, &format!("EXPLAIN FORMAT {format} {CRAWL}")).await.concat().contains("DistributedExec"));
    }
    assert!(rows(&spread, &format!("EXPLAIN ANALYZE {CRAWL}")).await.concat().contains("rows_read=100"));
}

#[tokio::test]
async fn slices_are_spread_again_once_they_have_their_population() {
    let (spread, local) = both(&workers(2, || local(2)).await, 100).await;
    rows(&local, "CREATE TABLE s AS SELECT * FROM represent(create_relation_space(t, cube(a, b), {n: count(*)}), [[a], [b], []], [[n]])").await;
    let sql = "SELECT * FROM slice_rows(slice_transform(s, [frequent_itemset(n)]))";
    assert_eq!(assert_same(&spread, &local, sql).await, 8);
    let plan = plan(&spread, sql).await;
    assert!(plan.contains("PopulationExec") && !head(&plan).contains("Slice"), "{plan}");
}

#[tokio::test]
async fn a_small_table_stays_local_and_needs_no_worker() {
    let (spread, local) = both(&[crate::faults::nobodys_url().await], 100).await;
    rows(&spread, "SET cluster.rows_per_task = 100").await;
    assert_eq!(plan(&spread, CRAWL).await, plan(&local, CRAWL).await);
    assert_eq!(rows(&spread, CRAWL).await.len(), rows(&local, CRAWL).await.len());
}

#[tokio::test]
async fn what_cannot_be_sent_stays_here_and_explain_says_why() {
    let (spread, local) = both(&workers(2, || local(2)).await, 100).await;
    let several =
        "SELECT * FROM crawl((SELECT * FROM t WHERE x > (SELECT x FROM t)), [[a]], aggregations => {n: count(*)})";
    assert!(error(&spread, several).await.contains("more than one row"));
    assert!(rows(&spread, &format!("EXPLAIN {several}")).await.concat().contains("Not all of it runs on the workers"));
    let one = several.replace("SELECT x FROM t", "SELECT DISTINCT x FROM t WHERE x = 3");
    assert_eq!(rows(&spread, &one).await.len(), rows(&local, &one).await.len());
    let recursive = "WITH RECURSIVE r AS (SELECT 1 AS k UNION ALL SELECT DISTINCT k + 1 FROM r JOIN t ON x = k + 1) SELECT max(k) FROM r";
    assert_eq!(rows(&spread, recursive).await, rows(&local, recursive).await);
}

#[tokio::test]
async fn a_window_or_a_type_stays_here_only_if_it_would_be_changed() {
    let (spread, _) = both(&workers(2, || local(2)).await, 100).await;
    let cases = [
        ("sum(x) OVER (PARTITION BY a ORDER BY id), lag(x) OVER (PARTITION BY a ORDER BY id)", None),
        ("count(*) FILTER (WHERE late) OVER (PARTITION BY a)", Some("the window count")),
        ("lag(x) IGNORE NULLS OVER (PARTITION BY a ORDER BY id)", Some("the window lag")),
        (
            "lag(x) OVER (PARTITION BY a ORDER BY id), lag(x) OVER (PARTITION BY a ORDER BY id DESC)",
            Some("the window lag"),
        ),
        ("arrow_cast([x], 'LargeList(Int64)') AS l", Some("the column l is LargeList")),
    ];
    for (columns, reason) in cases {
        let plan = rows(&spread, &format!("EXPLAIN SELECT {columns} FROM t")).await.concat();
        assert!(
            reason
                .map_or(!plan.contains("Not all") && plan.contains("DistributedExec"), |reason| plan.contains(reason)),
            "{plan}"
        );
    }
}

#[tokio::test]
async fn a_copied_config_does_not_pass_for_an_installed_coordinator() {
    let urls = workers(2, || local(2)).await;
    let (first, _) = both(&urls, 1).await;
    let second = SessionContext::new_with_config(first.copied_config().with_create_default_catalog_and_schema(true));
    Coordinator::new(&urls).unwrap().install(&second);
    rows(&second, "CREATE TABLE t (a INT) AS VALUES (1), (1), (2)").await;
    let sql = "SELECT a, n FROM crawl(t, [[a]], aggregations => {n: count(*)}) ORDER BY a";
    assert!(plan(&second, sql).await.contains("DistributedExec"));
    assert_eq!(rows(&second, sql).await, ["1|2", "2|1"]);
}

#[tokio::test]
async fn a_json_array_is_read_here() {
    let ((spread, local), folder) = (both(&workers(2, || local(2)).await, 100).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("array.json");
    std::fs::write(&path, format!("[{}]", [r#"{"a": "p", "x": 2}"#; 50].join(",\n"))).unwrap();
    let options = "OPTIONS (newline_delimited false)";
    rows(&local, &format!("CREATE EXTERNAL TABLE f STORED AS JSON LOCATION '{}' {options}", path.display())).await;
    let sql = "SELECT a, x FROM crawl(f, [[a]], aggregations => {x: sum(x)})";
    assert_eq!(rows(&spread, sql).await, ["p|100"]);
    assert!(rows(&spread, &format!("EXPLAIN {sql}")).await.concat().contains("a JSON file that is one array"));
}

#[test]
fn a_list_of_workers_is_checked() {
    assert!(Coordinator::new(["localhost:7700", "https://localhost", "http://[::1]:7700/"]).is_ok());
    for urls in [
        &[][..],
        &[""],
        &["ftp://localhost"],
        &["localhost:port"],
        &["localhost:1/path"],
        &["u:p@localhost:1"],
        &["localhost:1", "http://localhost:1"],
    ] {
        assert!(Coordinator::new(urls).is_err(), "{urls:?}");
    }
}
