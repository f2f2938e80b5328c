//! Every strategy, with each rule on or off, against `exhaustive`.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::{DataType, Int64Type};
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

/// Runs each of `queries` on several tables. Each must have pruned on some, and must give rows on some.
async fn assert_prunes_exactly(seed: u64, queries: &[String]) {
    let mut rng = StdRng::seed_from_u64(seed);
    let tables = [(); 5].map(|()| skewed_context(&mut rng));
    for sql in queries {
        let (mut compared, mut has_pruned) = (0, false);
        for context in &tables {
            compared += assert_exact(context, &mut rng, sql).await;
            rows(context, "SET mra.strategy = 'depth_first'").await;
            let plan = rows(context, &format!("EXPLAIN ANALYZE {sql}")).await.concat();
            has_pruned |= !plan.split_once("regions_pruned=").unwrap().1.starts_with('0');
        }
        assert!(compared > 0 && has_pruned, "{compared} rows; pruned: {has_pruned}\n{sql}");
    }
}

/// A table `t` of 600 rows, in which `rare` and `y` are higher where `a` is 1. `gappy` and `price` may have NULLs, and
/// `wild` an infinity or a NaN.
fn skewed_context(rng: &mut StdRng) -> SessionContext {
    let (gaps, odd) = (*[0.0, 0.02, 0.5].choose(rng).unwrap(), *[0.0, f64::NAN, f64::INFINITY].choose(rng).unwrap());
    let mut skewed = |most: i64| -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(
            (0..600).map(|_| rng.random_range(0..most).min(rng.random_range(0..most))),
        ))
    };
    let [a, b, c, d, day, buyer, units] = [4, 5, 6, 3, 4, 60, 9].map(&mut skewed);
    let lifts = Vec::from_iter(a.as_primitive::<Int64Type>().values().iter().map(|a| f64::from(*a == 1)));
    let y = Vec::from_iter(lifts.iter().map(|lift| f64::from(rng.random_range(-4096..4096)) / 1024.0 + 2.0 * lift));
    let gappy = Float64Array::from_iter(y.iter().map(|y| (!rng.random_bool(gaps)).then_some(*y)));
    let price = datafusion::arrow::compute::cast(&gappy, &DataType::Decimal128(9, 2)).unwrap();
    let rare = BooleanArray::from_iter(lifts.iter().map(|lift| Some(rng.random_bool(0.01 + 0.2 * lift))));
    let wild = Float64Array::from_iter_values(y.iter().enumerate().map(|(row, y)| if row == 7 { odd } else { *y }));
    let others: [ArrayRef; 5] =
        [Arc::new(Float64Array::from(y)), Arc::new(gappy), price, Arc::new(rare), Arc::new(wild)];
    let names = ["a", "b", "c", "d", "day", "buyer", "units", "y", "gappy", "price", "rare", "wild"];
    let columns = names.into_iter().zip([a, b, c, d, day, buyer, units].into_iter().chain(others));
    let context = context(2);
    let divisor = ["1", "128", "4096"].choose(rng).unwrap();
    context.state_ref().write().config_mut().options_mut().set("mra.threshold_divisor", divisor).unwrap();
    context.register_batch("t", RecordBatch::try_from_iter(columns).unwrap()).unwrap();
    context
}

#[tokio::test]
async fn z_scores() {
    let crawl = |value: &str| format!("crawl(t, cube(a, b, c, d), [divergence(avg({value}), details => true)])");
    let queries = [
        format!("SELECT _region FROM {} WHERE z_score >= 3.1", crawl("y")),
        format!("SELECT _region FROM {} WHERE z_score < -2.1", crawl("gappy + 1000")),
        format!("SELECT _region FROM {} WHERE abs(z_score) > 3.1", crawl("wild")),
        format!("SELECT z_score FROM {} ORDER BY z_score DESC NULLS LAST LIMIT 5", crawl("rare::INT")),
        format!("SELECT z_score FROM {} ORDER BY z_score DESC LIMIT 3", crawl("gappy")),
        format!("SELECT round(z_score) AS z FROM {} ORDER BY z DESC NULLS LAST LIMIT 6", crawl("y")),
        format!("SELECT round(z_score, 1) AS z, _region FROM {} ORDER BY z, _region LIMIT 6", crawl("y")),
        format!("SELECT region_mean FROM {} WHERE row_count >= 6 ORDER BY region_mean DESC LIMIT 3", crawl("gappy")),
        format!("SELECT z_score FROM {} ORDER BY z_score LIMIT 3", crawl("price")),
        format!("SELECT abs(z_score) FROM {} ORDER BY abs(z_score) DESC NULLS LAST LIMIT 9", crawl("units")),
    ];
    assert_prunes_exactly(21, &queries).await;
}

#[tokio::test]
async fn a_z_score_equals_its_definition() {
    let context = skewed_context(&mut StdRng::seed_from_u64(22));
    let ours = "SELECT a, z_score FROM crawl(t, [[a]], [divergence(avg(gappy), details => true)])";
    let oracle = "SELECT a, (avg(gappy) - min(mean)) / min(deviation) * sqrt(count(gappy))
        FROM t, (SELECT avg(gappy) AS mean, stddev_pop(gappy) AS deviation FROM t) GROUP BY a";
    assert_eq!(assert_same(&context, ours, oracle).await, 4);
}

#[tokio::test]
async fn rates_beside_a_least_denominator() {
    let mut queries = Vec::new();
    for (rate, least, high, low) in [
        ("avg(rare::INT)", "count(*) >= 10", 0.2, 0.0),
        ("avg((NOT rare)::INT)", "count(*) > 9", 1.0, 0.8),
        ("avg(gappy)", "count(*) >= 6", 2.0, -1.0),
        ("avg(gappy) FILTER (WHERE day > 0)", "count(DISTINCT buyer) >= 4", 2.0, -1.0),
        ("avg(price)", "count(price) >= 5", 2.0, -1.0),
        ("avg(wild)", "count(*) >= 8", 2.0, -1.0),
        ("100 * sum(rare::INT) / count(*)", "count(*) >= 10", 20.0, 0.0),
        ("sum(gappy) / nullif(sum(units - 1), 0)", "sum(units - 1) >= 12", 1.0, -0.5),
    ] {
        let (size, limit) = least.rsplit_once(" >").unwrap();
        let crawl = format!(
            "crawl(t, cube(a, b, c, d), predicates => [n >{limit}], aggregations => {{n: {size}, rate: {rate}}})"
        );
        let ends = [format!("WHERE rate >= {high}"), format!("WHERE rate <= {low}")];
        let orders = ["DESC", "DESC NULLS LAST", "ASC"].map(|order| format!("ORDER BY rate {order} LIMIT 4"));
        queries.extend(ends.into_iter().chain(orders).map(|end| format!("SELECT rate FROM {crawl} {end}")));
    }
    assert_prunes_exactly(23, &queries).await;
}

#[tokio::test]
async fn a_rate_prunes_what_its_least_count_alone_does_not() {
    let context = skewed_context(&mut StdRng::seed_from_u64(24));
    rows(&context, "SET mra.strategy = 'depth_first'").await;
    let evaluated = async |rate: &str, condition: &str| {
        let sql = format!(
            "EXPLAIN ANALYZE SELECT * FROM crawl(t, cube(a, b, c, d), predicates => [n >= 10{condition}],
             aggregations => {{n: count(*), rate: avg({rate})}})"
        );
        let plan = rows(&context, &sql).await.concat();
        plan.split_once("regions_evaluated=").unwrap().1.split([',', ']']).next().unwrap().parse::<usize>().unwrap()
    };
    let by_count = evaluated("rare::INT", "").await;
    assert!(evaluated("rare::INT", ", rate >= 0.5").await < by_count * 2 / 3);
    assert!(evaluated("(NOT rare)::INT", ", rate <= 0.5").await < by_count * 2 / 3);
}

#[tokio::test]
async fn flags_and_the_rows_of_a_series() {
    let measures =
        "{n: count(*), s: sum(gappy), top: max(wild), buyers: count(DISTINCT buyer), seen: bool_or(rare AND y > 4),
        clean: bool_and(gappy < 5.5)}";
    let crawl =
        |features: &str| format!("crawl(t, cube(a, b, c, d), [{features}], PREDICATES aggregations => {measures})");
    let queries = [
        ("feature([seen])", "seen"),
        ("feature([seen])", "seen = true"),
        ("feature([clean])", "NOT clean"),
        ("feature([day, n])", "max(n) >= 9"),
        ("feature([day, s])", "max(s) > 12 OR min(s) <= -12"),
        ("feature([day, s, n])", "max(s + n) > 25"),
        ("feature([day, top])", "max(top) > 5.5"),
        ("feature([day, buyers])", "max(buyers) >= 8"),
        ("feature([day, n, s])", "bool_or(n > 5 AND s > 8)"),
        ("feature([day, seen])", "bool_or(seen)"),
        ("feature([day, n])", "NOT bool_and(n < 9)"),
        ("feature([day, n]), feature([units, s])", "max(n) >= 9, min(s) < 5"),
    ]
    .map(|(features, predicate)| {
        format!("SELECT DISTINCT _region FROM {}", crawl(features).replace("PREDICATES", &format!("[{predicate}],")))
    });
    assert_prunes_exactly(25, &queries).await;
}

#[tokio::test]
async fn flags_equal_their_definitions() {
    let mut rng = StdRng::seed_from_u64(26);
    let flags = "bool_or(late), bool_and(late), bool_or(x > 2) FILTER (WHERE y > 0)";
    let measures = "{p: bool_or(late), q: bool_and(late), r: bool_or(x > 2) FILTER (WHERE y > 0)}";
    let mut compared = 0;
    for _ in 0..12 {
        let ours = format!("SELECT a, b, p, q, r FROM crawl(t, [[a, b]], aggregations => {measures})");
        compared +=
            assert_same(&random_context(&mut rng), &ours, &format!("SELECT a, b, {flags} FROM t GROUP BY a, b")).await;
    }
    assert!(compared > 30, "only {compared} rows were compared");
}

#[tokio::test]
async fn the_counts_of_a_test() {
    let queries = [
        "ab_test(avg(gappy), buyer % 2 = 0, details => true)",
        "ab_test(avg(gappy), buyer % 2 = 0, unit => buyer, details => true)",
        "ab_test(avg(y), buyer % 2 = 0, strata => day, details => true)",
        "ab_test(sum(gappy) / sum(units), buyer % 2 = 0, details => true)",
        "ab_test(median(gappy), buyer % 2 = 0, details => true)",
        "ab_test(median(y), buyer % 2 = 0, unit => buyer, details => true)",
        "sample_ratio(count(*), buyer % 2 = 0)",
    ]
    .map(|call| {
        format!("SELECT _region, control_count FROM crawl(t, cube(a, b, c), [{call}]) WHERE control_count >= 8 AND test_count > 5")
    });
    assert_prunes_exactly(27, &queries).await;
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
