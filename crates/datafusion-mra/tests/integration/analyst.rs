//! The SQL that analysts type gives the rows of the SQL that DataFusion takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::datasource::empty::EmptyTable;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_mra::analyst;

use crate::support::*;

async fn session() -> SessionContext {
    let context = context(2);
    analyst::install(&context).unwrap();
    let table = r#"CREATE TABLE t AS SELECT 'r' || (value % 3) AS "Region", value AS "Sales", value % 2 AS "Arm", value % 5 < 2 AS "Won",
                   DATE '2024-12-20' + CAST(value AS INT) AS day FROM range(40)"#;
    rows(&context, table).await;
    context
}

/// It is planned in a task of its own, as a service would.
async fn typed(context: &SessionContext, sql: &str) -> Result<Vec<String>> {
    let (own, sql) = (context.clone(), sql.to_owned());
    let plan = tokio::spawn(async move { analyst::plan(&own, &sql).await }).await.unwrap()?;
    Ok(rows_of(&context.execute_logical_plan(plan).await?.collect().await?))
}

#[tokio::test]
async fn each_form_gives_the_rows_of_its_plain_one() {
    let context = session().await;
    for (loose, plain) in [
        (
            "SELECT region, sum(SALES) AS sales FROM t WHERE sales > 3 GROUP BY region HAVING min(sales) > 4",
            r#"SELECT "Region", sum("Sales") FROM t WHERE "Sales" > 3 GROUP BY 1 HAVING min("Sales") > 4"#,
        ),
        ("SELECT sum(sales) AS sales FROM t GROUP BY region ORDER BY sum(sales) DESC LIMIT 1", "SELECT 273"),
        ("SELECT region, round(sum(sales) + 1) FROM t GROUP BY 1 ORDER BY 2 DESC LIMIT 1", "SELECT 'r0', round(274)"),
        ("SELECT max(sales) FROM (SELECT * REPLACE (sales * 2 AS sales) FROM t)", "SELECT 78"),
("SELECT -sales AS sales FROM t ORDER BY sales LIMIT 1", "SELECT -39"),
        (r#"SELECT "DAY" FROM t ORDER BY sales DESC LIMIT 1"#, "SELECT DATE '2025-01-28'"),
        ("SELECT count(a.region) FROM t a JOIN t b USING (sales) JOIN t c ON c.sales = b.arm", "SELECT 40"),
        ("SELECT max(sales) FROM t a WHERE sales < (SELECT max(b.sales) FROM t b WHERE b.region = a.region)", "SELECT 36"),
        ("SELECT max(n) FROM (SELECT rank() OVER (PARTITION BY region ORDER BY sales) AS n FROM t)", "SELECT 14"),
        (
            r#"SELECT "REGION", s FROM crawl((SELECT region, sales FROM t), [["region"]], [s], ["S" > 250], aggregations => {s: sum("sales")})"#,
            r#"SELECT "Region", sum("Sales") FROM t GROUP BY 1 HAVING sum("Sales") > 250"#,
        ),
        (
            "SELECT sum(won), avg(sales > 29), count_if(won), count_if(won) FILTER (WHERE arm = 1), sum(sales) FROM t",
            "SELECT 16 AS a, 0.25, 16, 8, 780",
        ),
        ("SELECT DISTINCT sum(won) OVER (), count_if(won) OVER (PARTITION BY arm) FROM t", "SELECT 16, 8"),
        (
            "SELECT * FROM crawl(t, [[region]], [mix_rate(avg(won), arm), n], aggregations => {n: count_if(won)})",
            r#"SELECT * FROM crawl(t, [[region]], [mix_rate(avg(CAST(won AS INT)), arm = 1), n], aggregations => {n: count(*) FILTER (WHERE won)})"#,
        ),
        (
            "SELECT * FROM explain_change(t, [region], avg(won), arm)",
            "SELECT * FROM explain_change(t, [region], avg(CAST(won AS INT)), arm = 1)",
        ),
        (
            "SELECT year(day), quarter(day), month(day), day(day), dayname(day), year('2020-01-01') FROM t WHERE sales = 11",
            "SELECT 2024, 4, 12, 31, 'Tuesday', 2020",
        ),
        (
            "SELECT date_diff('year', a, b), date_diff('quarter', b, a), date_diff('months', a, b), date_diff('week', a, b), date_diff('day', a, b), date_diff('hour', a, b)
             FROM (SELECT TIMESTAMP '1969-12-28 23:30:00' AS a, DATE '1970-02-01' AS b)",
            "SELECT 1, -1, 2, 5, 35, 817",
        ),
    ] {
        assert_eq!(typed(&context, loose).await.map_err(|error| error.to_string()), Ok(rows(&context, plain).await), "{loose}");
    }
}

#[tokio::test]
async fn a_name_means_the_column_of_the_nearest_scope() {
    let context = session().await;
    rows(&context, r#"CREATE TABLE gold AS SELECT value AS "ID", [value, 7] AS "Tags" FROM range(2)"#).await;
    rows(&context, "CREATE TABLE log AS SELECT value AS id FROM range(5)").await;
    for (sql, expected) in [
        ("SELECT count(*) FROM log l WHERE EXISTS (SELECT 1 FROM gold WHERE ID = l.id)", "2"),
        ("SELECT count(*) FROM log WHERE id IN (SELECT id FROM gold)", "2"),
        (r#"SELECT count(*) FROM log WHERE EXISTS (SELECT 1 FROM gold WHERE "id" = "ID" + 4)"#, "1"),
        (
            "SELECT count(*) FROM log l, (range(1) CROSS JOIN LATERAL (SELECT id AS k FROM gold WHERE id = value + l.id) g)",
            "2",
        ),
        ("SELECT count(*) FROM log l, LATERAL (SELECT id AS k FROM gold WHERE id = l.id) g", "2"),
        (
            "WITH a AS (SELECT * FROM gold), b AS (SELECT id FROM a) SELECT count(*) FROM log WHERE id IN (SELECT id FROM b)",
            "2",
        ),
        (
            "SELECT n FROM crawl((SELECT * FROM log WHERE id IN (SELECT id FROM gold)), [[]], aggregations => {n: count(*)})",
            "2",
        ),
        ("WITH g AS (SELECT id FROM gold) SELECT max(id) FROM crawl(g, [[id]])", "1"),
        (
            r#"WITH RECURSIVE r AS (SELECT max(id) AS "N" FROM gold UNION ALL SELECT n + 1 FROM r WHERE n < 4) SELECT sum(n) FROM r"#,
            "10",
        ),
        (
            r#"SELECT max(n) FROM (WITH RECURSIVE r AS (SELECT 1 AS "N" UNION ALL SELECT n + 1 FROM r WHERE n < 4) SELECT * FROM r)"#,
            "4",
        ),
        // `GROUP BY` means the table's column, and `HAVING` the alias, as they do when the case agrees.
        ("SELECT count(*) FROM (SELECT sales % 10 AS sales FROM t GROUP BY sales)", "40"),
        ("SELECT sum(sales) AS sales FROM t GROUP BY region HAVING sales > 270", "273"),
        ("SELECT * REPLACE (9 AS id) FROM (SELECT * EXCLUDE (tags) FROM gold) LIMIT 1", "9"),
        ("SELECT * EXCEPT (TAGS) FROM gold WHERE id = 1", "1"),
        ("SELECT max(g.tags[id + 1]) FROM gold g", "7"),
        ("SELECT id FROM gold UNION ALL SELECT 5 ORDER BY id DESC LIMIT 1", "5"),
        ("SELECT * FROM gold |> WHERE id > 0 |> SELECT id", "1"),
        ("SELECT count(*) FROM gold NATURAL JOIN (SELECT value AS ID FROM range(5))", "2"),
        ("SELECT max(log.id), max(gold.id) FROM log LEFT JOIN gold USING (id)", "4|1"),
        ("SELECT count(id) FROM (SELECT id FROM gold UNION ALL BY NAME SELECT 9 AS x, id FROM log)", "7"),
        ("SELECT d, ts FROM crawl(gold, [[]], aggregations => {d:sum(id), ts:count(*)})", "1|2"),
        ("INSERT INTO gold (id) VALUES (3)", "1"),
        ("UPDATE gold SET id = id + 1 WHERE id = 3", "1"),
        ("DELETE FROM gold WHERE id = 4", "1"),
    ] {
        assert_eq!(typed(&context, sql).await.map_err(|error| error.to_string()), Ok(vec![expected.into()]), "{sql}");
    }
    for (sql, expected) in [
        ("SELECT * REPLACE (1 AS idd) FROM gold", "there is no column named idd"),
        ("SELECT ID FROM gold, log", "name the table"),
        (
            r#"SELECT 1 FROM log WHERE EXISTS (SELECT 1 FROM (SELECT 1 AS "ID", 2 AS "Id") WHERE id = 1)"#,
            "No field named id",
        ),
    ] {
        let error = typed(&context, sql).await.unwrap_err().to_string();
        assert!(error.contains(expected), "{sql}: {error}");
    }
}

/// Counts its calls.
#[derive(Debug, Default)]
struct Counted(AtomicUsize);

impl TableFunctionImpl for Counted {
    fn call_with_args(&self, _arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        self.0.fetch_add(1, Ordering::Relaxed);
        Ok(Arc::new(EmptyTable::new(Arc::new(Schema::new(vec![Field::new("K", DataType::Int64, true)])))))
    }
}

#[tokio::test]
async fn a_table_is_opened_once_however_deep_it_lies() {
    let (context, counted) = (session().await, Arc::new(Counted::default()));
    context.register_udtf("counted", Arc::clone(&counted) as _);
    let nested =
        (0..3).fold("SELECT k FROM counted()".into(), |inner, _| format!("SELECT k FROM crawl(({inner}), [[k]])"));
    typed(&context, &format!("WITH a AS ({nested}) SELECT k FROM (SELECT k FROM a)")).await.unwrap();
    assert_eq!(counted.0.load(Ordering::Relaxed), 1);
}

#[tokio::test]
async fn a_parameter_has_the_type_of_its_value() {
    let context = session().await;
    let params = HashMap::from([("n".into(), 0.5.into()), ("r".into(), "r0".into()), ("1".into(), 2_i64.into())]);
    for sql in [
        "SELECT sum(sales * $n), $r FROM t WHERE region = $r AND sales > $n",
        "SELECT region, s FROM crawl(t, [[region]], predicates => [s > 272 * $n], aggregations => {s: sum(sales * $n)})",
        "SELECT region, n FROM crawl(t, [[region]], predicates => [n * $n >= $1 + 5], aggregations => {n: count(*)})",
        "SELECT sum(v) FROM (SELECT sales AS v FROM t UNION ALL SELECT $n)",
        "SELECT max(CASE WHEN arm = 0 THEN arm ELSE $n END), max([arm, $n][2]) FROM t",
        "SELECT * FROM explain_change(t, [region], sum(sales * $n), arm > $n)",
        "SELECT sales FROM t ORDER BY sales LIMIT $1",
    ] {
        let plan = analyst::plan_with_params(&context, sql, &params).await.unwrap();
        let found = rows_of(&context.execute_logical_plan(plan).await.unwrap().collect().await.unwrap());
        let inlined = sql.replace("$n", "0.5").replace("$r", "'r0'").replace("$1", "2");
        assert!(!found.is_empty() && found == typed(&context, &inlined).await.unwrap(), "{sql}: {found:?}");
    }
    let inferred = context.sql("SELECT s FROM crawl(t, [[]], aggregations => {s: sum(sales * $n)})").await.unwrap();
    assert!(inferred.with_param_values(params.clone()).unwrap_err().to_string().contains("planned for a whole number"));
    let named = analyst::plan_with_params(&context, "SELECT $n, sum(arm * $n) FROM t", &params).await.unwrap();
    assert_eq!(named.schema().field_names(), ["$n", "sum(t.Arm * $n)"]);
}

#[tokio::test]
async fn an_instant_stays_the_same_beside_a_time_zone() {
    let context = session().await;
    let hours = "CREATE TABLE h AS SELECT to_timestamp(value * 3600) AT TIME ZONE 'UTC' AT TIME ZONE 'Asia/Tokyo' AS t FROM range(24)";
    rows(&context, hours).await;
    for (sql, expected) in [
        ("SELECT count(*) FROM h WHERE t >= TIMESTAMPTZ '1970-01-01 12:00:00+02:00'", "14"),
        ("SELECT count(*) FROM h WHERE t >= CAST('1970-01-01 12:00:00+02:00' AS TIMESTAMP WITH TIME ZONE)", "14"),
        ("SELECT count(*) FROM h WHERE t BETWEEN to_timestamp(0) AND from_unixtime(7200)", "3"),
        ("SELECT n FROM crawl(h, [[]], aggregations => {n: count_if(t < to_timestamp(0) + INTERVAL '5 hours')})", "5"),
        ("SELECT to_unixtime(now() AT TIME ZONE 'Asia/Tokyo') - to_unixtime(now())", "0"),
        ("SELECT arrow_typeof(to_timestamp(0)) = arrow_typeof(TIMESTAMP '2020-01-01')", "true"),
    ] {
        assert_eq!(typed(&context, sql).await.map_err(|error| error.to_string()), Ok(vec![expected.into()]), "{sql}");
    }
}

#[tokio::test]
async fn doubts_and_mistakes_are_errors() {
    let context = session().await;
    for (sql, expected) in [
        (r#"SELECT ab FROM (SELECT 1 AS "Ab", 2 AS "AB")"#, "No field named ab"),
        ("SELECT * FROM crawl(t, [[]], [mix_rate(count(*), sales % 3)])", "is_test is 2 on a row"),
        ("SELECT sum(region) FROM t", "Utf8"),
        ("SELECT year(sales) FROM t", "year takes a date or a timestamp"),
        ("SELECT * FROM crawl(t, cube(region, year(day)))", "(SELECT *, year(day) AS my_name FROM …)"),
        ("SELECT * FROM crawl(t, [[region, sales > 2]])", "(SELECT *, sales > 2 AS my_name FROM …)"),
        ("SELECT * FROM mix_rate(t)", "it goes in a crawl"),
        ("RESET mra.nothing", "there is no setting mra.nothing"),
    ] {
        let error = typed(&context, sql).await.unwrap_err().to_string();
        assert!(error.contains(expected) && !is_fault(&error), "{sql}: {error}");
    }
    // A host that has not asked keeps the strict rules.
    let strict = crate::support::context(1);
    assert!(
        error(&strict, "SELECT * FROM crawl(range(4), [[]], [mix_rate(count(*), value % 2)])")
            .await
            .contains("not true or false")
    );
}

#[tokio::test]
async fn a_setting_is_reset() {
    let context = session().await;
    let strategy = || {
        context.state().config_options().entries().into_iter().find(|entry| entry.key == "mra.strategy").unwrap().value
    };
    typed(&context, "SET mra.strategy = 'optimistic'").await.unwrap();
    assert_eq!(strategy().as_deref(), Some("optimistic"));
    typed(&context, "RESET mra.strategy").await.unwrap();
    assert_eq!(strategy().as_deref(), Some("auto"));
}

#[tokio::test]
async fn every_functions_example_runs_on_the_manuals_tables() {
    let context = context(2);
    let blocks = |page: &str| {
        Vec::from_iter(page.split("```sql").skip(1).map(|block| block.split("```").next().unwrap().to_owned()))
    };
    let manual =
        blocks(&std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/sql.md")).unwrap()).concat();
    for statement in manual.split(";\n").filter(|statement| statement.trim_start().starts_with("CREATE")) {
        rows(&context, statement).await;
    }
    for (name, page) in datafusion_mra::function_pages() {
        let example = blocks(&page).concat();
        assert!(example.contains(&name), "{page}");
        rows(&context, &example).await;
    }
}
