//! The law of cells: `crawl(t1 UNION ALL t2) = crawl(cells(t1) UNION ALL cells(t2))`, under any limit and on any workers.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::*;
use mra_distributed::Coordinator;
use rand::prelude::*;

use crate::support::*;

/// Some of each kind of state. With five of the moments, the search has no room for all.
const MEASURES: [&str; 30] = [
    "count(x)",
    "count(*) FILTER (WHERE y > 0)",
    "sum(x)",
    "sum(y * 2) FILTER (WHERE x < 3)",
    "sum(CAST(y AS DECIMAL(10, 2)))",
    "avg(x)",
    "avg(CAST(y AS DECIMAL(10, 2)))",
    "min(CAST(x AS INT))",
    "max(c)",
    "length(max(a || 'z'))",
    "CAST(bool_or(x > 3) AS INT)",
    "bit_xor(id)",
    "count(DISTINCT id)",
    "count(DISTINCT a) FILTER (WHERE y < 1)",
    "approx_distinct(x)",
    "median(y)",
    "median(c)",
    "median(CAST(id AS DECIMAL(12, 1)))",
    "approx_median(id)",
    "percentile_cont(0.3) WITHIN GROUP (ORDER BY id DESC)",
    "approx_percentile_cont(y, 0.9)",
    "var_pop(y)",
    "stddev(id)",
    "covar_samp(y, id % 7) FILTER (WHERE x > 0)",
    "regr_slope(y, id)",
    "regr_count(x, y)",
    "stddev(y) + stddev(id) + stddev(y * y) + stddev(id % 5) + corr(id, y) + var(id % 3)",
    "sum(x) / count(y)",
    "round(100 * (max(y) - min(y)) / 3, 1)",
    "CASE WHEN count(y) > 2 THEN avg(y) END",
];

/// Each reads the measures `m`, `n`, `total`, `mean`, `rate` or `users`. Only the named columns are compared.
const QUERIES: [(&str, &str); 12] = [
    ("*", "[cube(a, b), []], [m, n], [n >= 3]"),
    ("*", "cube(a, b, day), [m, n], [m > 2 OR users >= 9]"),
    ("*", "rollup(b, a), [feature([day, late, m])], [total <= 40]"),
    ("*", "[[bins(day, 2)], [a, late]], [m]"),
    ("*", "cube(a, b), [m], [n > 1], redundancy => 'most_specific'"),
    ("*", "cube(a, b), [contribution(rate, late), m], [contribution > 0.01]"),
    ("*", "cube(a, b), [mix_rate(mean, late), m]"),
    ("*", "cube(a, b), [contribution(users, late), m]"),
    ("_region, difference, m", "cube(a, b), [ab_test(mean, late), m]"),
    ("_region, round(p_value, 4), m", "[[a], [b]], [ab_test(rate, late), m], [n > 100]"),
    ("_region, round(effect_size, 4), m", "[[a], [b]], [divergence(mean), m], [n > 100]"),
    ("_region, slope, m", "cube(a, b), [trend(day, total), m]"),
];

fn limited(bytes: Option<usize>) -> SessionContext {
    let runtime =
        bytes.into_iter().fold(RuntimeEnvBuilder::new(), |runtime, bytes| runtime.with_memory_limit(bytes, 1.0));
    let config =
        SessionConfig::new().with_target_partitions(2).with_batch_size(256).with_sort_spill_reservation_bytes(30_000);
    let context = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
    datafusion_mra::install(&context);
    context
}

async fn sorted(context: &SessionContext, sql: &str) -> Vec<String> {
    let mut found = rows(context, sql).await;
    found.sort();
    found
}

#[tokio::test]
async fn a_crawl_of_stacked_cells_is_that_of_their_rows() {
    const LIMIT: Option<usize> = Some(1 << 20);
    let (mut rng, folder) = (StdRng::seed_from_u64(1), tempfile::tempdir().unwrap());
    let (urls, mut compared, mut spilled) =
        ([workers(3, || limited(None)).await, workers(2, || limited(LIMIT)).await], 0, 0);
    for (round, measure) in MEASURES.iter().enumerate() {
        let (is_limited, count, seed) =
            (rng.random_bool(0.4), *[4, 70, 2500, 2500].choose(&mut rng).unwrap(), rng.random());
        let (oracle, mut context) = (local(1), limited(LIMIT.filter(|_| is_limited)));
        [&oracle, &context].into_iter().for_each(|each| add_table(each, &mut StdRng::seed_from_u64(seed), count));
        if rng.random_bool(0.4) {
            let urls = &urls[usize::from(is_limited)];
            context = spread(&context, &Coordinator::new(&urls[..rng.random_range(1..=urls.len())]).unwrap()).await;
        }
        let measures = format!(
            "{{m: {measure}, n: count(*), total: sum(x % 9), mean: avg(y), rate: sum(y) / sum(abs(x % 9)), users: count(DISTINCT id % 40)}}"
        );
        let mut parts = ["y > 0", "NOT coalesce(y > 0, false)"]
            .map(|part| format!("SELECT * FROM cells((SELECT * FROM t WHERE {part}), [a, b, day, late], {measures})"));
        if rng.random_bool(0.5) {
            let path = folder.path().join(format!("{round}.parquet")).display().to_string();
            // The Parquet writer alone needs more than the limit.
            rows(&oracle, &format!("COPY ({}) TO '{path}'", parts[0])).await;
            context.register_parquet("stored", path, ParquetReadOptions::new()).await.unwrap();
            parts[0] = "SELECT * FROM stored".into();
        }
        let mut cells = format!("({})", parts.join(" UNION ALL "));
        if rng.random_bool(0.3) {
            cells = format!("cells({cells}, [late, day, b, a])");
        }
        for (columns, arguments) in QUERIES.choose_multiple(&mut rng, 3) {
            let expected =
                sorted(&oracle, &format!("SELECT {columns} FROM crawl(t, {arguments}, aggregations => {measures})"))
                    .await;
            let sql = format!("SELECT {columns} FROM crawl({cells}, {arguments})");
            assert_eq!(sorted(&context, &sql).await, expected, "round {round}: {sql}");
            compared += expected.len();
            if is_limited && spilled == 0 {
                let analysis = rows(&context, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
                spilled += analysis.matches("spill_count=").count() - analysis.matches("spill_count=0").count();
            }
        }
    }
    assert!(compared > 1000 && spilled > 0, "{compared} rows, {spilled} spills");
}

#[tokio::test]
async fn so_is_the_explanation_of_a_change() {
    let (local, urls) = (local(2), workers(2, || local(2)).await);
    let spread = spread(&local, &Coordinator::new(&urls).unwrap()).await;
    let table = "CREATE TABLE t AS SELECT *, id * 7919 % 13 - 2 + CASE WHEN late AND a = 3 THEN 30 ELSE 0 END AS x, 1 + id % 4 AS w,
        nullif(id * 31 % CASE WHEN late AND a = 3 THEN 9001 ELSE 101 END, 7) AS who
        FROM (SELECT value AS id, value % 7 AS a, value / 7 % 9 AS b, value >= 6300 AS late FROM range(12600))";
    rows(&local, table).await;
    let measures = "{total: sum(x), mean: avg(x), rate: sum(x) / sum(w), large: count(*) FILTER (WHERE x > 8), users: count(DISTINCT who),
        middle: median(x + id % 10 / 10), volume: sum(w)}";
    let cells = ["id % 5 = 0", "id % 5 > 0"]
        .map(|part| format!("SELECT * FROM cells((SELECT * FROM t WHERE {part}), [a, b, late], {measures})"));
    let metrics = ["total", "mean", "rate", "large", "users", "middle"];
    let plain = metrics
        .into_iter()
        .flat_map(|metric| ["explain_change", "root_causes"].map(|function| (function, format!("{metric}, late"))));
    let further = [
        ("explain_change", "total, late, factors => {volume: volume, price: rate}, min_segments => 2".to_owned()),
        ("explain_change", "mean, late, unit => b".to_owned()),
        ("explain_metric", "mean".to_owned()),
    ];
    for (function, arguments) in plain.chain(further) {
        let of_rows =
            format!("SELECT * FROM {function}(t, [a, b], {arguments}, aggregations => {measures}) ORDER BY rank");
        let of_cells =
            format!("SELECT * FROM {function}(({}), [a, b], {arguments}) ORDER BY rank", cells.join(" UNION ALL "));
        let expected = rows(&local, &of_rows).await;
        assert!(expected.concat().replace(' ', "").contains("a=3"), "{of_rows}: {expected:?}");
        assert_eq!(rows(&local, &of_cells).await, expected, "{of_cells}");
        assert_same(&spread, &local, &of_cells).await;
    }
}
