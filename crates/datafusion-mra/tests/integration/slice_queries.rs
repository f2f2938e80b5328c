//! The `sql` transformation against plain DataFusion, run on each slice's rows.

use rand::prelude::*;

use crate::support::*;

/// Each query, and whether it runs for all slices at once.
const QUERIES: [(&str, bool); 22] = [
    ("SELECT count(*) AS k, sum(v) AS w FROM slice WHERE v > 2", true),
    ("SELECT count(DISTINCT v) AS k, median(v) AS w FROM slice WHERE v < 0", true),
    ("SELECT v > 0 AS k, count(*) AS w FROM slice GROUP BY 1 HAVING count(*) > 1", true),
    ("SELECT day, v - lag(v) OVER (ORDER BY day) AS k, sum(v) OVER () AS w FROM slice", true),
    ("SELECT day, v FROM slice ORDER BY v DESC, day LIMIT 2", true),
    ("SELECT day FROM slice ORDER BY day LIMIT 2 OFFSET 1", true),
    ("SELECT count(*) AS k FROM (SELECT v FROM slice LIMIT 2)", true),
    ("SELECT DISTINCT v FROM slice", true),
    ("SELECT s.day, s.v, p.v AS w FROM slice s JOIN population p ON s.day = p.day", true),
    ("SELECT p.day, s.v FROM population p LEFT JOIN slice s ON s.day = p.day", true),
    ("SELECT l.day, r.v FROM slice l FULL JOIN slice r ON l.v < r.v", true),
    ("SELECT day FROM population EXCEPT SELECT day FROM slice", true),
    ("SELECT v FROM slice UNION SELECT 99", true),
    ("SELECT day FROM slice WHERE v >= (SELECT avg(v) FROM slice)", true),
    ("SELECT day FROM slice s WHERE EXISTS (SELECT 1 FROM slice o WHERE o.v > s.v) OR v = 0", true),
    ("SELECT day, (SELECT count(*) FROM slice o WHERE o.v = s.v) AS k FROM slice s", true),
    ("SELECT unnest([v, -v]) AS k FROM slice", true),
    (
        "WITH high AS (SELECT * FROM slice WHERE v > 0) SELECT max(v) AS k, (SELECT count(*) FROM t) AS w FROM high",
        true,
    ),
    ("SELECT 1 AS k", true),
    ("SELECT day FROM population WHERE v NOT IN (SELECT v FROM slice)", false),
    ("SELECT v, count(*) AS k FROM slice GROUP BY ROLLUP (v)", false),
    ("SELECT (SELECT v FROM slice WHERE day IS NULL) AS k", false),
];

#[tokio::test]
async fn every_query_gives_what_it_gives_on_each_slice() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(1), 0);
    for _ in 0..3 {
        let context = random_context(&mut rng);
        rows(&context, "CREATE TABLE population AS SELECT day, sum(x) AS v FROM t GROUP BY day").await;
        let regions = rows(&context, "SELECT DISTINCT b FROM t").await;
        for (query, is_all_at_once) in QUERIES {
            let crawl =
                format!("crawl(t, [[b]], [sql([day, v], ({query}))], aggregations => {{v: sum(x)}}, output => 'rows')");
            let mut expected = Vec::new();
            for b in &regions {
                let slice = format!(
                    "CREATE OR REPLACE TABLE slice AS SELECT day, sum(x) AS v FROM t WHERE b IS NOT DISTINCT FROM {b} GROUP BY day"
                );
                rows(&context, &slice).await;
                expected.extend(rows(&context, query).await.into_iter().map(|row| format!("{b}|{row}")));
            }
            expected.sort();
            assert_eq!(
                rows(&context, &format!("SELECT * EXCLUDE (_schema, _region, _degree) FROM {crawl}")).await,
                expected,
                "{query}"
            );
            let plan = rows(&context, &format!("EXPLAIN SELECT * FROM {crawl}")).await.concat();
            assert_eq!(plan.contains("all slices at once"), is_all_at_once, "{query}");
            compared += expected.len();
        }
    }
    assert!(compared > 200, "only {compared} rows were compared");
}
