//! Seeded queries without MRA's functions, on two workers against one machine.

use datafusion::prelude::SessionContext;
use mra_distributed::Coordinator;
use rand::prelude::*;

use crate::support::*;

/// `id` is a key, and `k` and `id` rise together.
const TABLE: &str = "SELECT value AS id, value / 9 AS k, nullif(value * 7 % 5, 3) AS g, nullif(value * value % 11, 4) AS x FROM range(300)";

/// A session in which `t` is sorted files, `u` is in memory, and `v` is unsorted files, and one that spreads it.
async fn sessions(urls: &[String], partitions: usize, folder: &std::path::Path) -> (SessionContext, SessionContext) {
    let (local, folder) = (local(partitions), folder.display());
    let setup = [
        "SET datafusion.execution.batch_size = 16".into(),
        "SET datafusion.optimizer.repartition_file_min_size = 1".into(),
        format!("COPY ({TABLE} ORDER BY k, id) TO '{folder}/t.parquet' OPTIONS (max_row_group_size 40)"),
        format!("COPY ({TABLE} ORDER BY x + g, id) TO '{folder}/v.parquet' OPTIONS (max_row_group_size 70)"),
        format!("CREATE EXTERNAL TABLE t STORED AS PARQUET WITH ORDER (k, id) LOCATION '{folder}/t.parquet'"),
        format!("CREATE TABLE u AS {TABLE}"),
        format!("CREATE EXTERNAL TABLE v STORED AS PARQUET LOCATION '{folder}/v.parquet'"),
    ];
    for sql in setup {
        rows(&local, &sql).await;
    }
    (spread(&local, &Coordinator::new(urls).unwrap()).await, local)
}

fn pick<'a>(rng: &mut StdRng, choices: &[&'a str]) -> &'a str {
    choices.choose(rng).unwrap()
}

fn window(rng: &mut StdRng) -> String {
    let call = pick(
        rng,
        &[
            "sum(x)",
            "count(*) FILTER (WHERE x > 2)",
            "count(DISTINCT x)",
            "max(x)",
            "row_number()",
            "lag(x)",
            "lead(x, 2, -1)",
            "lag(x) IGNORE NULLS",
            "first_value(x)",
            "last_value(x) IGNORE NULLS",
            "nth_value(x, 2)",
            "ntile(3)",
        ],
    );
    let (partition, order) =
        (pick(rng, &["", "PARTITION BY g", "PARTITION BY k"]), pick(rng, &["id", "id DESC", "x DESC, id"]));
    let frame = pick(rng, &["", "ROWS 2 PRECEDING", "ROWS BETWEEN 1 PRECEDING AND UNBOUNDED FOLLOWING"]);
    format!("CAST({call} OVER ({partition} ORDER BY {order} {frame}) AS BIGINT)")
}

/// A query with the columns of `TABLE`, in which `id` is still a key.
fn query(rng: &mut StdRng, depth: usize) -> String {
    if depth == 0 {
        return pick(rng, &["t", "t", "u", "v"]).into();
    }
    let (input, other) = (query(rng, depth - 1), query(rng, depth / 2));
    let select = match rng.random_range(0..9) {
        0 => format!(
            "* FROM {input} WHERE {}",
            pick(rng, &["x > 2", "g IS NULL OR k < 9", "k = 7", "x IN (1, 3, 5, 9)"])
        ),
        1 => format!("id, k, {} AS g, {} + 0 AS x FROM {input}", window(rng), window(rng)),
        2 => {
            let value =
                pick(rng, &["sum(x)", "count(DISTINCT x)", "last_value(x ORDER BY id)", "max(x) FILTER (WHERE g > 0)"]);
            format!("k AS id, k, min(g) AS g, {value} AS x FROM {input} GROUP BY k")
        }
        3 => {
            let order = pick(rng, &["k, id", "k DESC, id", "x NULLS FIRST, id"]);
            format!(
                "* FROM {input} ORDER BY {order} LIMIT {} OFFSET {}",
                rng.random_range(5..200),
                rng.random_range(0..3)
            )
        }
        4 => {
            let (kind, on) =
                (pick(rng, &["", "LEFT", "RIGHT", "FULL"]), pick(rng, &["", "AND a.x <> b.g", "AND a.g = b.g"]));
            format!(
                "coalesce(a.id, -1 - b.id) AS id, a.k, b.g, a.x FROM {input} a {kind} JOIN {other} b ON a.id = b.id {on}"
            )
        }
        5 => {
            let test = pick(rng, &["id IN", "id NOT IN", "x NOT IN"]);
            format!("* FROM {input} a WHERE {test} (SELECT {} FROM {other} b WHERE b.k < 3)", pick(rng, &["id", "g"]))
        }
        6 => format!("2 * id AS id, k, g, x FROM {input} a UNION ALL SELECT 2 * id + 1, k, g, x FROM {other} b"),
        7 => format!("* FROM {input} a {} SELECT * FROM {other} b WHERE x > 1", pick(rng, &["EXCEPT", "INTERSECT"])),
        _ => format!("DISTINCT ON (k) * FROM {input} ORDER BY k, id DESC"),
    };
    format!("(SELECT {select})")
}

/// Returns whether the workers had a part in it, or `None` if one machine fails too.
async fn agrees(spread: &SessionContext, local: &SessionContext, sql: &str) -> Option<bool> {
    let expected = try_rows(local, sql).await.ok()?;
    let plan = plan(spread, sql).await;
    assert_eq!(rows(spread, sql).await, expected, "\n{sql}\n{plan}");
    Some(plan.contains("DistributedExec"))
}

#[tokio::test]
async fn windows_sorts_and_joins() {
    let (urls, mut outcomes) = (workers(2, || local(2)).await, Vec::new());
    let seeds = std::env::var("MRA_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let (mut rng, folder) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let (spread, local) = sessions(&urls, 1 + seed as usize % 3, folder.path()).await;
        // Large tables are joined partition by partition, or by merging.
        let settings = [("hash_join_single_partition_threshold", 0), ("hash_join_single_partition_threshold_rows", 0)];
        for (key, value) in settings.iter().filter(|_| seed % 2 == 1) {
            rows(&spread, &format!("SET datafusion.optimizer.{key} = {value}")).await;
        }
        rows(&spread, &format!("SET datafusion.optimizer.prefer_hash_join = {}", seed % 4 != 2)).await;
        for round in 0..24 {
            let end = pick(&mut rng, &["k, id", "k, id LIMIT 7", "x DESC, id LIMIT 7", "id DESC"]);
            let sql = format!("SELECT * FROM {} ORDER BY {end}", query(&mut rng, 1 + round % 2));
            outcomes.push(agrees(&spread, &local, &sql).await);
        }
    }
    let distributed = outcomes.iter().filter(|outcome| **outcome == Some(true)).count();
    assert!(3 * distributed > 2 * outcomes.len(), "the workers ran only {distributed} of {}", outcomes.len());
}

#[tokio::test]
async fn every_type() {
    let cast = |value: &str, data_type: &str| format!("arrow_cast({value}, '{data_type}')");
    let numbers = [
        "Boolean",
        "Int8",
        "Int16",
        "Int32",
        "Int64",
        "UInt8",
        "UInt16",
        "UInt32",
        "UInt64",
        "Float16",
        "Float32",
        "Float64",
        "Decimal32(5, 2)",
        "Decimal64(12, 2)",
        "Decimal128(20, 2)",
        "Decimal256(50, 2)",
        "Date32",
        "Date64",
        "Time64(ns)",
        "Timestamp(s)",
        "Timestamp(ms, \"Asia/Tokyo\")",
        "Duration(ms)",
        "Dictionary(Int8, Int64)",
    ];
    let texts = ["Utf8", "LargeUtf8", "Utf8View", "Binary", "LargeBinary", "BinaryView", "Dictionary(UInt16, Utf8)"];
    let (text, list) = ("repeat('é', x * 2)", "CASE WHEN g > 0 THEN [x, id] END");
    let mut sent = [numbers.map(|to| cast("x", to)).to_vec(), texts.map(|to| cast(text, to)).to_vec()].concat();
    sent.extend(
        [
            "NULL",
            "CASE WHEN x > 2 THEN INTERVAL '1 month 2 days' END",
            list,
            "{a: x, b: [g]}",
            "MAP {'a': x}",
            "[{a: [x]}]",
        ]
        .map(String::from),
    );
    sent.extend([
        cast("[x, id]", "FixedSizeList(2 x Int64)"),
        cast(&cast("concat(id % 7)", "Binary"), "FixedSizeBinary(1)"),
    ]);
    sent.push(format!("[{}]", cast(text, "Utf8View")));
    let large = cast(list, "LargeList(Int64)");
    let runs = cast("k", "RunEndEncoded(\"run_ends\": non-null Int32, \"values\": Int64)");
    let kept =
        [format!("{{a: {large}}}"), large, cast(list, "ListView(Int64)"), cast(list, "LargeListView(Int64)"), runs];

    let folder = tempfile::tempdir().unwrap();
    let (spread, local) = sessions(&workers(2, || local(2)).await, 2, folder.path()).await;
    for value in sent.iter().chain(&kept) {
        rows(&local, &format!("CREATE OR REPLACE TABLE w AS SELECT id, {value} AS c FROM u WHERE id < 40")).await;
        for sql in [
            format!("SELECT id, {value} FROM v WHERE id < 40 ORDER BY id"),
            "SELECT c, arrow_typeof(c) FROM w ORDER BY id".into(),
        ] {
            let is_sent = agrees(&spread, &local, &sql).await.unwrap_or_else(|| panic!("{sql} fails"));
            assert_eq!(is_sent, sent.contains(value), "{value}: {:?}", rows(&spread, &format!("EXPLAIN {sql}")).await);
        }
    }
}
