//! A cluster gives the rows that one machine does.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::*;
use mra_distributed::Coordinator;
use rand::prelude::*;

use crate::support::*;

/// Those with lanes, a distinct count, those with small states, and those that need their rows.
const MEASURES: [&str; 16] = [
    "count(x) FILTER (WHERE late)",
    "sum(x)",
    "sum(CAST(y AS DECIMAL(10, 2)))",
    "min(x)",
    "avg(y)",
    "count(DISTINCT x)",
    "count(DISTINCT id)",
    "var_pop(y)",
    "covar_pop(y, y * y) FILTER (WHERE late)",
    "length(max(a))",
    "avg(CAST(y AS DECIMAL(10, 2)))",
    "median(y)",
    "approx_median(y * id)",
    "approx_distinct(id)",
    "first_value(x ORDER BY y DESC, x)",
    "sum(DISTINCT x)",
];
const FAMILIES: [&str; 5] = [
    "cube(a, b, c)",
    "[cube(a, b, c, max_degree => 1), []]",
    "rollup(a, b, c)",
    "[[a, b, c], [b], []]",
    "cube(a, b) * [[c]]",
];

#[tokio::test]
async fn random_crawls() {
    let (urls, mut rng, mut compared) = (workers(5, || local(2)).await, StdRng::seed_from_u64(1), 0);
    for round in 0..56 {
        let (local, count) = (local(rng.random_range(1..4)), [5, 60, 8000][round % 3]);
        add_table(&local, &mut rng, count);
        let spread = spread(&local, &Coordinator::new(&urls[..rng.random_range(1..=5)]).unwrap()).await;
        let divisor = [1, 64, 4096].choose(&mut rng).filter(|_| count < 100).unwrap_or(&1);
        rows(&spread, &format!("SET mra.threshold_divisor = {}", divisor * divisor)).await;
        let (measure, family) = (MEASURES[round % MEASURES.len()], FAMILIES.choose(&mut rng).unwrap());
        let (least, best) = (rng.random_range(1..2 + count / 8), rng.random_range(1..9));
        let (calls, rest) = [
            ("feature([n, m])", format!("WHERE n >= {least}")),
            ("feature([n, m])", format!("WHERE m > 2 OR n > {least}")),
            ("feature([n, m])", "WHERE a = 'p' AND _degree > 1".into()),
            ("feature([n, m])", format!("ORDER BY n DESC, _region LIMIT {best}")),
            ("feature([day, b2, m])", String::new()),
            ("frequent_itemset(n), feature(m)", "WHERE support >= 0.07".into()),
            (
                "contribution(total, late), feature(m)",
                format!("ORDER BY contribution DESC NULLS LAST, _region LIMIT {best}"),
            ),
            (
                "sql([day, m], (SELECT count(*) AS k FROM slice WHERE m >= (SELECT min(m) + 0.001 FROM population)))",
                String::new(),
            ),
        ]
        .choose(&mut rng)
        .unwrap()
        .clone();
        let measures = format!("{{n: count(*), total: sum(y), m: {measure}}}");
        let sql = format!(
            "SELECT * FROM crawl((SELECT *, b AS b2 FROM t), {family}, [{calls}], aggregations => {measures}) {rest}"
        );
        compared += assert_same(&spread, &local, &sql).await;
    }
    assert!(compared > 700, "only {compared} rows were compared");
}

#[tokio::test]
async fn rows_that_are_broadcast() {
    let ((spread, local), folder) = (both(&workers(2, || local(2)).await, 900).await, tempfile::tempdir().unwrap());
    let file = folder.path().join("u.parquet").display().to_string();
    let dimensions =
        [("p", 31), ("q", 29), ("r", 23), ("s", 19)].map(|(name, size)| format!("'v' || (id % {size}) AS {name}"));
    let table = format!("SELECT {}, a, CAST(b AS TEXT) AS b, c, id, day, late, x, y FROM t", dimensions.join(", "));
    rows(&local, &format!("COPY ({table}) TO '{file}' OPTIONS (max_row_group_size 200)")).await;
    rows(&local, &format!("CREATE EXTERNAL TABLE u STORED AS PARQUET LOCATION '{file}'")).await;
    rows(&spread, "SET mra.threshold_divisor = 1024").await;
    for measure in MEASURES {
        let sql = format!(
            "SELECT * FROM crawl(u, [cube(p, q, r, s, max_degree => 2), []], [feature([late, m])], [n >= 4],
             aggregations => {{n: count(*), m: {measure}}})"
        );
        assert!(assert_same(&spread, &local, &sql).await > 200);
        let analysis = rows(&spread, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
        assert!(analysis.contains("blocks_broadcast") && analysis.contains("dictionary_columns=8"), "{analysis}");
    }
}

#[tokio::test]
async fn a_region_that_passes_only_in_total_is_kept() {
    let (spread, local) = both(&workers(4, || local(1)).await, 2).await;
    // Each worker reads one row of `thin`, and the last has all the rest of `late`.
    rows(&local, "CREATE TABLE u (k TEXT, v INT) AS VALUES ('thin', 3), ('late', -9), ('thin', 3), ('big', 11), ('thin', 3), ('low', 1), ('thin', 3), ('late', 21)").await;
    let crawl = "SELECT k FROM crawl(u, [[k]], aggregations => {v: sum(v)})";
    assert_eq!(assert_same(&spread, &local, &format!("{crawl} WHERE v >= 12")).await, 2);
    assert_eq!(rows(&spread, &format!("{crawl} ORDER BY v DESC, k LIMIT 2")).await, ["late", "thin"]);
}

#[tokio::test]
async fn the_operators_above_a_crawl_see_all_its_rows() {
    let urls = workers(3, || local(2)).await;
    let crawl = "crawl(t, cube(a, b, c), aggregations => {n: count(*), total: sum(y)})";
    let slices = "represent((SELECT * FROM create_relation_space(t, cube(a, day), {total: sum(y)}) WHERE total <> 77), [[a], []], [[day, total]])";
    let queries = [
        format!("SELECT count(*), median(n) FROM {crawl}"),
        format!("SELECT _degree, sum(n) FROM {crawl} GROUP BY _degree"),
        format!("SELECT DISTINCT _degree FROM {crawl}"),
        format!("SELECT count(*) FROM (SELECT * FROM {crawl} WHERE total > n LIMIT 3)"),
        format!("SELECT _region FROM {crawl} ORDER BY _region LIMIT 5 OFFSET 2"),
        format!("SELECT _region, rank() OVER (ORDER BY n), sum(n) OVER (PARTITION BY _degree), sum(n) OVER () FROM {crawl}"),
        format!("SELECT _region, n FROM {crawl} UNION ALL SELECT _region, -n FROM {crawl} UNION ALL SELECT 'one', 1"),
        format!("SELECT p._region, q._region FROM {crawl} p FULL JOIN {crawl} q ON p.n = q.n + 1"),
        format!("SELECT _region FROM {crawl} WHERE n NOT IN (SELECT x FROM t WHERE x > 0)"),
        format!("SELECT * FROM crawl((SELECT _degree AS d, a, n FROM {crawl}), cube(d, a), aggregations => {{m: sum(n)}})"),
        "SELECT * FROM crawl((SELECT * FROM t WHERE day > (SELECT min(day) FROM t)), [[a], []], aggregations => {n: count(*)})".into(),
        "SELECT * FROM crawl((SELECT * FROM t WHERE x = 5), [[a], []], aggregations => {n: count(*), v: var(y), m: sum(y)})".into(),
        "SELECT * FROM create_relation_space((SELECT * FROM t WHERE x = 5), cube(a), {n: count(*), v: var(y)})".into(),
        "SELECT count(*) FROM crawl(t, [[a], []], aggregations => {n: count(*)})".into(),
        "SELECT sum(p.y) FROM t p, (SELECT * FROM t LIMIT 7)".into(),
        format!("SELECT * FROM slice_rows(slice_transform({slices}, [trend(day, total)]))"),
    ];
    for partitions in [1, 3] {
        let local = local(partitions);
        add_table(&local, &mut StdRng::seed_from_u64(2), 300);
        let spread = spread(&local, &Coordinator::new(&urls).unwrap()).await;
        for sql in &queries {
            assert!(assert_same(&spread, &local, sql).await > 0 || sql.contains("x = 5"), "{sql}");
        }
    }
}

#[tokio::test]
async fn workers_spill_to_the_same_answer() {
    let small_pool = || {
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(6 << 20, 1.0).build_arc().unwrap();
        SessionContext::new_with_config_rt(SessionConfig::new().with_target_partitions(2), runtime)
    };
    let (spread, local) = both(&workers(2, small_pool).await, 160_000).await;
    for measure in ["sum(x)", "var_pop(y)"] {
        let sql = format!(
            "SELECT _schema, count(*), sum(n), sum(m) FROM crawl(t, [cube(id, a, max_degree => 2), []], aggregations => {{n: count(*), m: {measure}}},
               predicates => [n >= 3]) GROUP BY _schema"
        );
        assert_eq!(assert_same(&spread, &local, &sql).await, 4);
        let analysis = rows(&spread, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
        let has_spilled = |line: &str| line.contains("spill_count=") && !line.contains("spill_count=0");
        assert!(analysis.lines().any(|line| line.contains(" CrawlExec") && has_spilled(line)), "{analysis}");
    }
}

#[tokio::test]
async fn they_spill_the_states_of_aggregates_too() {
    let tiny_pool = || {
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(100_000, 1.0).build_arc().unwrap();
        SessionContext::new_with_config_rt(SessionConfig::new().with_target_partitions(2), runtime)
    };
    let (spread, local) = both(&workers(2, tiny_pool).await, 1).await;
    rows(&local, "CREATE TABLE u AS SELECT value % 3 AS a, value % 101 AS d, value AS x FROM range(9000)").await;
    rows(&spread, "SET datafusion.execution.batch_size = 64").await;
    let sql = "SELECT a, d, s, r FROM crawl(u, [[a]], [feature([d, s, r])], aggregations => {s: stddev(x), r: corr(x, x % 7)})";
    assert_eq!(assert_same(&spread, &local, sql).await, 303);
}

#[tokio::test]
async fn files_are_read_once_whether_or_not_they_can_be_cut() {
    let ((spread, local), folder) = (both(&workers(3, || local(2)).await, 3000).await, tempfile::tempdir().unwrap());
    let formats = [
        ("PARQUET", "OPTIONS (max_row_group_size 500)"),
        ("CSV", "OPTIONS (has_header true)"),
        ("CSV", "OPTIONS (has_header true, compression gzip)"),
        ("CSV", "OPTIONS (has_header true, newlines_in_values true)"),
        ("JSON", ""),
        ("ARROW", ""),
    ];
    for (number, (format, options)) in formats.into_iter().enumerate() {
        let is_compressed = options.contains("gzip");
        let path =
            folder.path().join(format!("{number}.{}{}", format.to_lowercase(), if is_compressed { ".gz" } else { "" }));
        let text = if options.contains("newlines") { "concat('x', chr(10), a)" } else { "concat('x', a)" };
        rows(
            &local,
            &format!("COPY (SELECT {text} AS a, x, id FROM t) TO '{}' STORED AS {format} {options}", path.display()),
        )
        .await;
        rows(
            &local,
            &format!("CREATE EXTERNAL TABLE f{number} (a TEXT, x BIGINT, id BIGINT) STORED AS {format} LOCATION '{}' {options}", path.display()),
        )
        .await;
        let sql = format!("SELECT * FROM crawl(f{number}, [[a], []], aggregations => {{n: count(*), x: sum(x)}})");
        if is_compressed {
            assert_eq!(rows(&spread, &sql).await.len(), 4);
            assert!(rows(&spread, &format!("EXPLAIN {sql}")).await.concat().contains("a compressed CSV or JSON file"));
        } else {
            assert_eq!(assert_same(&spread, &local, &sql).await, 4);
        }
    }
}

#[tokio::test]
async fn the_sessions_settings_and_time_hold_on_the_workers() {
    let (spread, local) = both(&workers(2, || local(2)).await, 50).await;
    for context in [&spread, &local] {
        rows(context, "SET datafusion.execution.time_zone = 'Asia/Tokyo'").await;
    }
    let zone =
        "SELECT DISTINCT zone FROM crawl(t, [[a]], aggregations => {zone: max(concat(arrow_typeof(now()), x * 0))})";
    assert_same(&spread, &local, zone).await;
    assert!(rows(&spread, zone).await[0].contains("Asia/Tokyo"));
    let times = "SELECT DISTINCT at = now() FROM crawl(t, cube(a, b), aggregations => {at: max(CASE WHEN x > 0 THEN now() ELSE now() END)})";
    assert_eq!(rows(&spread, times).await, ["true"]);
    rows(&spread, "SET mra.max_regions = 3").await;
    let error = error(&spread, "SELECT * FROM crawl(t, cube(a, b, c), aggregations => {n: count(*)})").await;
    assert!(error.contains("mra.max_regions") && error.contains("on the worker at"), "{error}");
}
