//! A column gives the same answers however it is encoded.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::prelude::*;

use crate::support::*;

#[tokio::test]
async fn dictionaries_and_runs_equal_plain_columns() {
    let context = context(2);
    rows(
        &context,
        "CREATE TABLE plain AS SELECT nullif(value / 3 % 4, 1) AS k, value % 2 AS j, value AS x FROM range(30)",
    )
    .await;
    let field = |name, data_type, is_nullable| Arc::new(Field::new(name, data_type, is_nullable));
    let runs =
        DataType::RunEndEncoded(field("run_ends", DataType::Int32, false), field("values", DataType::Int64, true));
    let queries = [
        "SELECT _region, k, n FROM crawl($t, cube(k, j), aggregations => {n: count(*)})",
        "SELECT j, m, n FROM crawl($t, [[j]], aggregations => {m: count(DISTINCT k) FILTER (WHERE x < 9), n: count(k)})",
        "SELECT j, a, b FROM crawl($t, [[j]], aggregations => {a: min(k), b: max(k)})",
        "SELECT _schema, k, j, n FROM crawl($t, [[]], [feature([k, j, n]), feature([k, n])], aggregations => {n: count(*)})",
        "SELECT _region, k, n FROM slice_rows(represent((SELECT * FROM create_relation_space($t, cube(k, j), {n: count(*)}) WHERE n > 1), cube(k, j), [[n]]))",
    ];
    for data_type in [DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Int64)), runs] {
        let table = format!("(SELECT arrow_cast(k, '{data_type}') AS k, j, x FROM plain)");
        for sql in queries {
            assert!(assert_same(&context, &sql.replace("$t", &table), &sql.replace("$t", "plain")).await > 1);
        }
    }
}

#[tokio::test]
async fn text_that_is_read_as_parquets_dictionaries_equals_text_in_memory() {
    let (context, folder) = (context(2).enable_url_table(), tempfile::tempdir().unwrap());
    let path = folder.path().display();
    let table =
        "SELECT nullif('a rather long value ' || (value % 7), 'a rather long value 3') AS a, 'b' || (value / 300) AS b,
        'id' || value AS id, CAST(NULL AS VARCHAR) AS nothing, value % 3 = 0 AS late, value % 11 AS x FROM range(2040)";
    rows(&context, &format!("CREATE TABLE memory AS {table}")).await;
    // The last file has its columns in another order, lacks one, and has no dictionaries.
    for (file, columns, rows_in_it, options) in [
        (0, "*", "x < 5 AND b < 'b6'", "'max_row_group_size' '200', 'dictionary_enabled::id' 'false'"),
        (1, "*", "x >= 5 AND b < 'b6' OR b = 'b6' AND x > 1", "'max_row_group_size' '500'"),
        (2, "x, late, id, b, a", "b = 'b6' AND x <= 1", "'dictionary_enabled' 'false'"),
    ] {
        let rows_in_it = format!("SELECT {columns} FROM memory WHERE {rows_in_it}");
        rows(&context, &format!("COPY ({rows_in_it}) TO '{path}/{file}.parquet' OPTIONS ({options})")).await;
    }
    rows(&context, &format!("CREATE EXTERNAL TABLE files STORED AS PARQUET LOCATION '{path}/'")).await;
    rows(&context, "SET mra.threshold_divisor = 1000").await;
    let queries = [
        ("crawl($t, [cube(a, b), [id], []], aggregations => {n: count(*), s: sum(x)})", 2),
        (
            "crawl($t, cube(a, b), aggregations => {n: count(DISTINCT a), m: bool_or(late), e: bit_or(CAST(late AS INT))})",
            1,
        ),
        ("crawl($t, [[a]], [feature([b, n])], aggregations => {n: count(*)})", 1),
        ("crawl((SELECT a AS b, b AS c, upper(a) AS d FROM $t), cube(b, c, d), aggregations => {n: count(*)})", 2),
        (
            "crawl((SELECT * FROM $t WHERE b > 'b2'), cube(a, b), aggregations => {n: count(*)}) WHERE a > 'a' OR n > 9",
            1,
        ),
    ];
    let more = [
        ("crawl((SELECT a, b, x + 1 AS y FROM $t WHERE x % 4 = 1), cube(a, b), aggregations => {s: sum(y)})", 2),
        ("crawl((SELECT a, b, length(b) AS y FROM $t WHERE x = 3), cube(a, b), aggregations => {s: sum(y)})", 1),
        ("explain_change($t, [a, b], sum(CASE WHEN late AND x = 0 THEN 99 ELSE 1 END), late)", 2),
    ];
    let first_unpushed = queries.len();
    for (at, (call, dictionaries)) in queries.into_iter().chain(more).enumerate() {
        // The later queries have their filters above the scan.
        rows(&context, &format!("SET datafusion.execution.parquet.pushdown_filters = {}", at < first_unpushed)).await;
        let [files, memory] = ["files", "memory"].map(|table| format!("SELECT * FROM {}", call.replace("$t", table)));
        assert!(assert_same(&context, &files, &memory).await > 0);
        let plan = rows(&context, &format!("EXPLAIN ANALYZE {files}")).await.concat();
        assert!(plan.contains(&format!("dictionary_columns={dictionaries}")), "{plan}");
        assert!(!plan.lines().any(|line| line.contains("DataSourceExec") && line.contains("output_rows=0")), "{plan}");
    }
    let sql = "SELECT * FROM crawl($t, cube(a, nothing), aggregations => {n: count(*)})";
    assert_same(&context, &sql.replace("$t", "files"), &sql.replace("$t", "memory")).await;
}

#[tokio::test]
async fn a_stored_space_that_is_read_as_dictionaries_equals_its_table() {
    let (context, folder) = (context(2).enable_url_table(), tempfile::tempdir().unwrap());
    let file = format!("'{}/space.parquet'", folder.path().display());
    let table = "SELECT nullif('a rather long value ' || (value % 7), 'a rather long value 3') AS a,
        CASE WHEN value > 40 THEN 'b' || (value / 300) ELSE '' END AS b, value % 5 AS c, value % 11 AS day FROM range(2040)";
    rows(&context, &format!("CREATE TABLE t AS {table}")).await;
    let space = "create_relation_space(t, cube(a, b, c, day), {n: count(*), s: sum(c)})";
    rows(&context, &format!("COPY (SELECT * FROM {space}) TO {file} OPTIONS ('max_row_group_size' '500')")).await;
    rows(&context, "SET mra.threshold_divisor = 10000").await;
    let arguments = "cube(a, b, c), [feature([day, s])], [n >= 41]";
    let stored = format!("SELECT _region, a, b, c, day, s FROM crawl({file}, {arguments})");
    let direct = stored
        .replace(&file, "t")
        .replace(arguments, &format!("{arguments}, aggregations => {{n: count(*), s: sum(c)}}"));
    assert!(assert_same(&context, &stored, &direct).await > 100);
    let plan = rows(&context, &format!("EXPLAIN ANALYZE {stored}")).await.concat();
    assert!(plan.contains("dictionary_columns=3"), "{plan}");
}

/// A session, and a folder of three files that each have 100 other values of `g` under one-byte keys.
async fn narrow_keys() -> (SessionContext, tempfile::TempDir) {
    let (context, folder) = (context(2).enable_url_table(), tempfile::tempdir().unwrap());
    for file in 0..3 {
        let values = format!(
            "SELECT arrow_cast(concat({file}, '-', value % 100), 'Dictionary(Int8, Utf8)') AS g, {file} AS file FROM range(200)"
        );
        rows(&context, &format!("COPY ({values}) TO '{}/in/{file}.parquet'", folder.path().display())).await;
    }
    rows(&context, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}/in/'", folder.path().display()))
        .await;
    (context, folder)
}

#[tokio::test]
async fn files_together_can_have_more_values_than_their_keys_can_number() {
    let (context, _folder) = narrow_keys().await;
    let expected = "SELECT concat(g), count(*) FROM t GROUP BY 1";
    for arguments in ["[[g]]", "[[file]], [feature([g, n])]"] {
        let sql = format!("SELECT g, n FROM crawl(t, {arguments}, aggregations => {{n: count(*)}})");
        assert_eq!(assert_same(&context, &sql, expected).await, 300);
    }
}

#[tokio::test]
async fn dictionaries_are_saved_as_arrow() {
    let (context, folder) = narrow_keys().await;
    let values = [
        ("create_relation_space(t, cube(g, file), {n: count(*)})", "relation($file, [g])"),
        (
            "crawl(t, [[file]], [feature([g, n])], aggregations => {n: count(*)}, output => 'slices')",
            "slice_rows($file)",
        ),
        ("(SELECT g, n FROM crawl(t, [[g]], aggregations => {n: count(*)}))", "$file"),
    ];
    for (number, (value, read)) in values.into_iter().enumerate() {
        let file = format!("'{}/{number}.arrow'", folder.path().display());
        rows(&context, &format!("COPY (SELECT * FROM {value}) TO {file}")).await;
        let sql = format!("SELECT count(DISTINCT g), sum(n) FROM {}", read.replace("$file", &file));
        assert_eq!(rows(&context, &sql).await, ["300|600"]);
    }
}
