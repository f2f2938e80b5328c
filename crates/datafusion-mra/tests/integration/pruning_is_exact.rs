//! Every strategy, with each rule on or off, against `exhaustive`.

use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::crawl_equals_sql::random_predicate;
use crate::support::*;

/// The rules that a plan can do without.
const RULES: [&str; 10] = [
    "mra_apriori",
    "mra_cheap_first",
    "mra_drop_unread",
    "mra_filter_regions",
    "mra_filter_scan",
    "mra_fuse_project",
    "mra_narrow_regions",
    "mra_narrow_space",
    "mra_prune_columns",
    "mra_top_k",
];

const MEASURES: &str = "aggregations => {n: count(*), kinds: count(DISTINCT x), total: sum(x), low: min(y), mean: avg(y), misses: avg(CAST(late AS INT))}";

/// A call, and the outputs of it that a query may filter or sort by.
const TRANSFORMATIONS: [(&str, &[&str]); 8] = [
    ("feature([n, kinds, total, low, mean])", &["n", "kinds", "total", "low", "mean"]),
    ("contribution(total, late)", &["contribution", "abs(contribution)", "contribution_share"]),
    ("contribution(mean, late)", &["contribution", "abs(contribution)"]),
    ("mix_rate(total, late)", &["effect", "abs(effect)", "share", "surprise", "abs(surprise)"]),
    ("mix_rate(mean, late)", &["effect", "abs(effect)", "abs(share)", "surprise", "abs(surprise)"]),
    ("divergence(misses)", &["score", "row_count"]),
    ("feature([n, total]), feature([day, low])", &["n", "total", "low"]),
    ("feature([n]), trend(day, total)", &["n", "points"]),
];

const ON_REGIONS: [&str; 8] = [
    "true",
    "a = 'p'",
    "a IS NULL",
    "b > 1 OR a = ''",
    "_degree <= 1",
    "_degree = 2 AND b = 1",
    "_schema IN ('a', 'a,b', 'b,c')",
    "_schema LIKE '%c'",
];

/// Returns how many rows were compared.
async fn assert_exact(context: &SessionContext, rng: &mut StdRng, sql: &str) -> usize {
    rows(context, "SET mra.strategy = 'exhaustive'").await;
    let expected = rows(context, sql).await;
    let each_strategy = STRATEGIES[1..].iter().map(|strategy| (*strategy, None));
    let rules_off = RULES.choose_multiple(rng, 2).collect::<Vec<_>>();
    let without_a_rule = rules_off.into_iter().map(|rule| (*STRATEGIES[1..].choose(rng).unwrap(), Some(rule)));
    for (strategy, rule) in each_strategy.chain(without_a_rule).collect::<Vec<_>>() {
        let context = SessionContext::new_with_state(context.state());
        assert!(rule.is_none_or(|rule| context.remove_optimizer_rule(rule)), "{rule:?} is no rule");
        rows(&context, &format!("SET mra.strategy = '{strategy}'")).await;
        assert_eq!(rows(&context, sql).await, expected, "\n{strategy} without {rule:?}: {sql}");
    }
    expected.len()
}

#[tokio::test]
async fn outer_conditions() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(11), 0);
    for (calls, outputs) in TRANSFORMATIONS.iter().cycle().take(64) {
        let (context, (family, _)) = (random_context(&mut rng), random_family(&mut rng));
        let (on_regions, on_outputs) = (ON_REGIONS.choose(&mut rng).unwrap(), random_predicate(&mut rng, outputs));
        let logic = ["AND", "AND", "OR"].choose(&mut rng).unwrap();
        let sql = format!(
            "SELECT _region, {} FROM crawl(t, {family}, [{calls}], {MEASURES}) WHERE ({on_regions}) {logic} ({on_outputs})",
            outputs[0]
        );
        compared += assert_exact(&context, &mut rng, &sql).await;
    }
    assert!(compared > 100, "only {compared} rows were compared");
}

#[tokio::test]
async fn top_k() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(12), 0);
    for (calls, outputs) in TRANSFORMATIONS.iter().cycle().take(96) {
        let (context, (family, _)) = (random_context(&mut rng), random_family(&mut rng));
        let (key, count) = (outputs.choose(&mut rng).unwrap(), rng.random_range(1..6));
        let order = ["DESC", "DESC NULLS LAST", "DESC NULLS LAST", "ASC", "ASC NULLS FIRST"].choose(&mut rng).unwrap();
        let filter = [String::from("true"), random_predicate(&mut rng, outputs)].choose(&mut rng).unwrap().clone();
        // Without a second key, the rows may differ among ties, but their scores may not.
        let (shown, tie_break) = *[("", ""), (", _region", ", _region")].choose(&mut rng).unwrap();
        let sql = format!(
            "SELECT {key}{shown} FROM crawl(t, {family}, [{calls}], {MEASURES}) WHERE {filter} ORDER BY {key} {order}{tie_break} LIMIT {count}"
        );
        // Equal contributions differ in their last bits, so which of them comes first is not defined.
        if !["mean, late", "mix_rate", "divergence"].iter().any(|call| calls.contains(call)) || shown.is_empty() {
            compared += assert_exact(&context, &mut rng, &sql).await;
        }
    }
    assert!(compared > 60, "only {compared} rows were compared");
}

#[tokio::test]
async fn scores_that_are_not_plain_numbers() {
    let measures =
        "{high: max(w), low: min(w), total: sum(w), word: max(concat(x)), latest: max(day), is_late: max(late)}";
    let floats = ["high", "low", "total"]
        .map(|m| ["{}", "-{}", "3 - {}", "{} * -2", "abs({})", "-abs({})"].map(|form| form.replace("{}", m)));
    let (mut rng, mut compared) = (StdRng::seed_from_u64(14), 0);
    for key in floats.concat().iter().map(String::as_str).chain(["word", "latest", "is_late"]) {
        let context = random_context(&mut rng);
        rows(&context, "SET datafusion.execution.batch_size = 2").await;
        let wild = "CASE x WHEN 7 THEN CAST('NaN' AS DOUBLE) WHEN -9 THEN CAST('-inf' AS DOUBLE) WHEN 3 THEN CAST('inf' AS DOUBLE) ELSE y END";
        let crawl = format!("crawl((SELECT *, {wild} AS w FROM t), cube(a, b, c), aggregations => {measures})");
        for order in ["DESC NULLS LAST", "ASC"] {
            let sql = format!("SELECT {key} FROM {crawl} ORDER BY 1 {order} LIMIT {}", rng.random_range(1..4));
            compared += assert_exact(&context, &mut rng, &sql).await;
        }
        if key.contains(' ') {
            compared += assert_exact(&context, &mut rng, &format!("SELECT _region FROM {crawl} WHERE {key} > 9")).await;
        }
    }
    assert!(compared > 60, "only {compared} rows were compared");
}

#[tokio::test]
async fn redundancy_equals_its_definition() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(13), 0);
    let within = |fine: &str, coarse: &str| {
        let has = |name| {
            format!(
                "(strpos({coarse}._schema, '{name}') = 0 OR (strpos({fine}._schema, '{name}') > 0 AND ({fine}.{name} IS NOT DISTINCT FROM {coarse}.{name})))"
            )
        };
        format!("{fine}._schema <> {coarse}._schema AND {}", ["a", "b", "c"].map(has).join(" AND "))
    };
    for _ in 0..16 {
        let (context, (family, schemas)) = (random_context(&mut rng), random_family(&mut rng));
        let predicate = random_predicate(&mut rng, &["n", "total"]);
        let groups = grouped(&schemas, &[], "count(*) AS n, sum(x) AS total");
        rows(&context, &format!("CREATE TABLE passing AS SELECT * FROM ({groups}) WHERE {predicate}")).await;
        let directions =
            [("most_general", within("p", "q")), ("most_specific", format!("{} AND p.n = q.n", within("q", "p")))];
        for (direction, is_covered) in directions {
            let sql = format!(
                "SELECT _schema, a, b, c, n, total FROM crawl(t, {family}, predicates => [{predicate}], redundancy => '{direction}', aggregations => {{n: count(*), total: sum(x)}})"
            );
            let oracle = format!("SELECT p.* FROM passing p LEFT ANTI JOIN passing q ON {is_covered}");
            assert_same(&context, &sql, &oracle).await;
            compared += assert_exact(&context, &mut rng, &sql).await;
        }
    }
    assert!(compared > 50, "only {compared} rows were compared");
}

#[tokio::test]
async fn a_stored_space_is_pruned_before_it_is_sorted() {
    let calls = [
        "trend(day, total)",
        "feature([day, total]), feature([late, low])",
        "contribution(total, late)",
        "contribution(total, late), trend(day, n)",
        "low",
    ];
    let (mut rng, mut compared, mut pruning) = (StdRng::seed_from_u64(15), 0, 0);
    for calls in calls.iter().cycle().take(50) {
        let (context, (family, _)) = (random_context(&mut rng), random_family(&mut rng));
        // Rare days, which only the regions that fail may have.
        let table = "(SELECT a, b, c, late, x, y, CASE WHEN x = 7 THEN DATE '1970-01-09' ELSE day END AS day FROM t)";
        let measures = "{n: count(*), total: sum(x), low: min(y)}";
        let space = format!("create_relation_space({table}, [cube(a, b, c), []] * [[day], [late], []], {measures})");
        // Some regions then lack one table or another.
        let filter = ["true", "_schema IN ('', 'late') OR n <> 2", "day IS NULL OR n = 1"].choose(&mut rng).unwrap();
        rows(&context, &format!("CREATE TABLE stored AS SELECT * FROM {space} WHERE {filter}")).await;
        let predicate = random_predicate(&mut rng, &["n"]);
        let sql = format!("SELECT * FROM crawl(stored, {family}, [{calls}], [{predicate}])");
        pruning += usize::from(rows(&context, &format!("EXPLAIN {sql}")).await.concat().contains("prunes="));
        compared += assert_exact(&context, &mut rng, &sql).await;
    }
    assert!(compared > 200 && pruning >= 30, "only {compared} rows were compared, and {pruning} queries pruned");
}
