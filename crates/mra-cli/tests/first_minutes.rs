//! What people type and bring, and the pages that they pass on.

use std::process::Command;

const FILES: [(&str, &str); 5] = [
    ("gaps.csv", "dept,2024,2025\nA,1,NA\nB,3,NA\n"),
    ("calls.csv", "team,month,spent\na,Jan 2025,00:10:00\nb,Feb 2025,00:20:00\na,Mar 2025,26:00:00\n"),
    ("budget.csv", "dept,2024,2025\nA,1,\nB,3,4.5\n"),
    ("survey.csv", "Language,Q1\nLanguage used,Come back?\nid1,id2\nEN,7\nDE,3\n"),
    ("quoted.jsonl", "{\"amount\":\"1.5\"}\n{\"amount\":\"2\"}\n"),
];

/// The lines after the first, or else the error. Then the page.
fn run(sql: &str, format: &str) -> (String, String) {
    let folder = tempfile::tempdir().unwrap();
    FILES.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    let arguments = ["-q", "--format", format, "--report", "page.html", "-c", &format!("\n{sql}")];
    let output = Command::new(env!("CARGO_BIN_EXE_mra")).current_dir(&folder).args(arguments).output().unwrap();
    let text = match output.status.success() {
        true => Vec::from_iter(String::from_utf8(output.stdout).unwrap().lines().skip(1)).join(" "),
        false => String::from_utf8(output.stderr).unwrap(),
    };
    (text, std::fs::read_to_string(folder.path().join("page.html")).unwrap_or_default())
}

#[test]
fn what_people_type_and_bring_is_read() {
    for (sql, expected) in [
        ("UNPIVOT 'budget.csv' ON COLUMNS(* EXCLUDE dept) INTO NAME year VALUE v ORDER BY 1, 2", "A,2024,1.0 B,2024,3.0 B,2025,4.5"),
        ("SELECT name, sum(value) FROM (UNPIVOT 'gaps.csv' ON 2024, 2025) GROUP BY 1", "2024,4"),
        ("SELECT count(*) FROM (SELECT \"2025\" FROM 'gaps.csv' UNION ALL SELECT dept FROM 'gaps.csv') GROUP BY \"2025\" ORDER BY 1", "1 1 2"),
        ("SELECT name, value FROM (UNPIVOT 'budget.csv' ON 2025)", "2025,4.5"),
        ("SELECT u.y, v FROM 'budget.csv' UNPIVOT INCLUDE NULLS (v FOR y IN (\"2025\" AS next)) u ORDER BY dept", "next, next,4.5"),
        ("SELECT * FROM (SELECT 1 a, 2 b, 3 c, 4 d) UNPIVOT ((x, y) FOR n IN ((a, b), (c, d)))", "a_b,1,2 c_d,3,4"),
        ("SELECT unpivot.a FROM (SELECT 1 a) t JOIN (SELECT 1 a) AS unpivot ON true", "1"),
        ("SELECT sign(-2), cardinality([1, 2,]), coalesce(3,), ',)'", "-1.0,2,3,\",)\""),
        ("SELECT count(*), sum(q1) FROM read_csv('survey.csv', header => 3)", "2,10"),
        ("SELECT sum(amount), min(arrow_typeof(amount)) FROM 'quoted.jsonl'", "3.5,Utf8"),
        ("SELECT extract(epoch FROM sum(spent)), median(spent), max(quarter(month)) FROM 'calls.csv'", "95400.0,1200.0,1"),
        ("SELECT slope > 10000 FROM crawl('calls.csv', [[]], [trend(month, sum(spent))])", "true"),
        (
            "WITH RECURSIVE r AS (SELECT spent, 1 n FROM 'calls.csv' UNION ALL SELECT 'x', n + 1 FROM r WHERE n < 2) SELECT count(spent) FROM r",
            "6",
        ),
        (
            "SELECT segment, condition FROM explain_metric((SELECT parse_duration('0:' || (10 + value % 50) || ':00') AS wait, value % 7 +
             CASE WHEN value % 50 >= 30 THEN 9 ELSE 0 END AS y FROM range(3500)), [wait], avg(y)) WHERE rank = 1",
            "wait ≥ 0:40:00,wait >= INTERVAL '2400 seconds'",
        ),
    ] {
        assert_eq!(run(sql, "csv").0, expected, "{sql}");
    }
}

#[test]
fn what_cannot_be_done_gets_a_sentence() {
    for (sql, expected) in [
        ("SELECT * FROM 'budget.csv' PIVOT (sum(1) FOR dept IN ('A'))", "PIVOT is not supported; write a column"),
        ("SELECT 'a' IS NORMALIZED", "not supported: what the parser calls IsNormalized"),
        ("SELECT sum(team) FROM 'calls.csv'", "write sum(CAST(team AS DOUBLE))"),
        ("SELECT month::date FROM 'calls.csv'", "parse_date(…) reads a month"),
        ("SELECT * FROM crawl('calls.csv', [[]], [trend(team, count(*))])", "'a' is no date, month or quarter"),
        ("UNPIVOT 'budget.csv' ON dept, 2024", "dept is text (Utf8) and 2024 is not"),
        ("SELECT [,]", "Syntax error"),
        ("SELECT * FROM read_csv('survey.csv', header => 9)", "the header has 9 rows"),
        ("SELECT * FROM crawl('calls.csv', [[team]], aggregations => {n: count(*)}, output => 'slices')", "slice_rows"),
    ] {
        let (error, _) = run(sql, "csv");
        assert!(error.contains(expected) && !error.contains("Span("), "{sql}: {error}");
    }
}

#[test]
fn a_page_tells_each_finding_in_words() {
    let view = "CREATE VIEW t AS SELECT (20089 + value / 100)::INT::DATE AS day, 'shop ' || (value % 4) AS shop, value % 3 AS arm,
        (value % 5 = 0 OR value % 4 = 1)::INT AS paid, 1 + value % 7 AS units,
        CASE WHEN value >= 6000 AND value % 4 = 2 THEN 0 ELSE 1e6 + value * 7919 % 1000 END AS sales FROM range(7000);";
    for (sql, parts) in [
        (
            "-- Sales <fell>\n-- sides: Plan, \"Actual, so far\"\n-- formats: {sum(sales): \"$.2s\"}
             SELECT * FROM explain_change((SELECT * FROM t WHERE day >= '2025-02-20'), [shop], sum(sales), day >= '2025-03-02',
               factors => {volume: sum(units), price: sum(sales) / sum(units)})",
            &["<h2>Sales &lt;fell&gt;", "Total sales fell 25%, from $1B (Plan) to $750M (Actual, so far).", "shop = shop 2", "By factor: volume"][..],
        ),
        (
            "SELECT * FROM explain_change(t, [shop], sum(units), day >= '2025-03-02')",
            &["(before 2025-03-02)", "<p class=\"note\">The control side covers 60 days"],
        ),
        ("SELECT * FROM explain_metric(t, [shop], avg(paid))", &["Average paid is 40.0% overall.", "It is 100% where shop = shop 1 (25% of the whole)"]),
        (
            "SELECT * FROM incidents(t, [shop], day, sum(sales), details => true)",
            &["1 incident beyond chance, and it is still open", "shop=shop 2 since 2025-03-02: 0 where 250M", "<path class=\"expected\""],
        ),
        (
            "SELECT * FROM explain_change((UNPIVOT 'budget.csv' ON 2024, 2025 INTO NAME year VALUE v), [dept], sum(v), year = '2025', min_segments => 2)",
            &["from 4 (year = 2024) to 4.5 (year = 2025)", "1 → no data"],
        ),
        ("SELECT * FROM incidents(t, [shop], day, count(*))", &["The query found no incident."]),
        ("SELECT * FROM crawl(t, [[]], [compare_arms(avg(units + (arm = 2)::INT), arm)])", &["Arm 2 has the highest", "which could be chance"]),
        (
            "SELECT * FROM crawl(t, [[]], [causal_impact(day, sum(sales), DATE '2025-03-02')])",
            &["From 2025-03-02 on, total sales ran at 75M where 100M was expected (−25%).", "<path class=\"start\" d=\"M86.96,"],
        ),
        ("-- formats: {n: dollars}\nSELECT 4540472220 AS n, 2025 AS year", &["n is 4.54B and year is 2025.", "is no format", "4,540,472,220"]),
    ] {
        let (rows, page) = run(&format!("{view}\n{sql}"), "table");
        let page = page.split("</style>").last().unwrap();
        parts.iter().for_each(|part| assert!(page.contains(part), "no {part} in {rows:.300} {page:.2500}"));
    }
}

#[test]
fn a_page_warns_of_what_would_mislead() {
    let regions = |total: &str, share: f64| {
        format!(
            "SELECT * FROM explain_change((WITH parts AS (SELECT 'r' || (value % 6) AS region, value > 5 AS is_new, 10.0 + value AS y FROM range(12))
             SELECT * FROM parts UNION ALL SELECT '{total}', is_new, {share} * sum(y) FROM parts GROUP BY 2), [region], sum(y), is_new)"
        )
    };
    let split =
        |treated: u32| format!("SELECT * FROM crawl(range(1000), [[]], [sample_ratio(count(*), value < {treated})])");
    let months = |last: u32| {
        format!(
            "SELECT * FROM crawl((SELECT value AS t, CASE value WHEN 29 THEN {last} ELSE 100 + value % 3 END AS y FROM range(30)),
             [[]], [forecast(t, sum(y), horizon => 1)])"
        )
    };
    let days = |until: u32| {
        format!(
            "SELECT * FROM incidents((SELECT DATE '2025-01-01' + value AS day, 'a' AS shop, 1000 + value * 7919 % 31 -
             CASE WHEN value BETWEEN 60 AND {until} THEN 600 ELSE 0 END AS y FROM range(160)), [shop], day, sum(y), details => true)"
        )
    };
    for (sql, words, is_said) in [
        (regions("AUS", 1.0), "looks like a total of the other values of region", true),
        (regions("World", 0.6), "looks like a total", true),
        (regions("Big", 0.6), "looks like a total", false),
        (split(550), "raises no alarm: the test side has 55", true),
        (split(600), "is not as planned", true),
        (
            "SELECT * FROM profile((SELECT CASE value WHEN 7 THEN 9999 ELSE value END AS n FROM range(99)))".into(),
            "far above the next, 98",
            true,
        ),
        (months(30), "not fully loaded", true),
        (months(90), "not fully loaded", false),
        (days(160), "it has become the new normal", true),
        (days(63), "it has ended.", true),
    ] {
        assert_eq!(run(&sql, "table").1.contains(words), is_said, "{sql}");
    }
}
