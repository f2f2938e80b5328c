//! The SQL that analysts type gives the rows of the SQL that DataFusion takes.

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
