//! Random calls, valid and not. Each gives rows or an error for the user, and never a panic.

use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::support::*;

/// `<name>` stands for one of that rule's choices. Those after `!` are mostly mistakes, and are taken seldom.
const GRAMMAR: &[(&str, &str)] = &[
    ("query", "SELECT * FROM <value> ¦ SELECT * FROM <crawl> ¦ SELECT count(*) FROM <value> ¦ SELECT * FROM <plain>
        ¦ SELECT * FROM <crawl> WHERE <predicate> ¦ SELECT * FROM <crawl> ORDER BY <order> LIMIT <limit>
        ¦ SELECT _region FROM <slices> WHERE <on_region> ORDER BY _degree LIMIT <limit> ¦ EXPLAIN SELECT * FROM <value>"),
    ("order", "n DESC ¦ s DESC NULLS LAST ¦ m ¦ abs(s) DESC, _region ¦ 4 DESC ¦ 5 DESC ! score DESC ¦ contribution DESC"),
    ("limit", "1 ¦ 3 ¦ 2 OFFSET 1 ! 0 ¦ NULL ¦ 9223372036854775807"),
    ("value", "<crawl> ¦ <space> ¦ <slices>"),
    ("table", "t ¦ t ¦ odd ¦ odd ¦ (SELECT * FROM t WHERE false) ¦ (SELECT * FROM odd WHERE x > 0) ! <space> ¦ <junk> ¦ (SELECT 1)"),
    ("plain", "relation(<space>, [a]) ¦ relation(<space>, []) ¦ union_all(<space>) ¦ slice_rows(<slices>) ! relation(<junk>, <junk>)"),
    ("crawl", "crawl(<table>, <family>, aggregations => <measures><options>)
        ¦ crawl(<table>, <family>, [<transformation>], aggregations => <measures><options>)
        ¦ crawl(<table>, <family>, [n, <transformation>], [<predicate>], aggregations => <measures><options>)
        ¦ crawl(<table>, <family>, predicates => [<predicate>, <predicate>], aggregations => <measures><options>)
        ¦ crawl(<space>, <regions>, [<transformation>]<options>) ¦ crawl(<slices>, predicates => [<predicate>]<options>)
        ! crawl() ¦ crawl(<junk>, <junk>, <junk>) ¦ crawl(<table>, <family>, [<transformation>, <transformation>])"),
    ("options", " ¦ ¦ ¦ , output => 'slices' ¦ , output => 'rows' ¦ , redundancy => 'most_general' ¦ , redundancy => 'most_specific'
        ! , dimensions => [<dimension>] ¦ , output => <junk> ¦ , outptu => 1"),
    ("space", "create_relation_space(<table>, cube(a, b, day, late), <measures>)
        ¦ create_relation_space(<table>, cube(a, b, day, late), <measures>, materialization => true)
        ¦ stored ¦ stored ¦ (SELECT * FROM stored WHERE n > 1) ¦ flatten(<slices>) ¦ slice_internal_select(stored, [n > 1])
        ! create_relation_space(<table>, <family>, <measures>, <family>) ¦ <slices> ¦ <junk> ¦ <crawl>
        ¦ relation_space(p => <table>, q => (SELECT a, 1 AS x FROM t), dimensions => [a, <dimension>])
        ¦ slice_internal_select(stored, query => (SELECT * FROM a_n_s_m WHERE <predicate>))"),
    ("slices", "<represent> ¦ <represent> ¦ <represent> ¦ <represent> ¦ slice_select(<slices>, [<predicate>])
        ¦ slice_transform(<represent>, [<transformation>]) ¦ slice_project(<slices>, [[a]], [total])
        ¦ slice_join(<represent>, <represent>, <join>) ¦ slice_represent(<represent>, [[a]], [[day, m]])
        ¦ slice_internal_project(<slices>, {daily: [<measure>], total: '*'}) ¦ slice_internal_select(<slices>, [<predicate>])
        ¦ slice_internal_join(<represent>, join_type => <side>) ¦ slice_internal_select(<represent>, query => (SELECT * FROM daily, total WHERE m > n))
        ! <space> ¦ <junk> ¦ slice_internal_join(<slices>, [daily, total], [<predicate>]) ¦ slice_project(<slices>, <family>, <junk>)"),
    ("represent", "represent(<space>, <regions>, {daily: [day, m], total: [n, s]})
        ¦ represent(<space>, <regions>, {daily: [day, late, s, m], total: [n]}, 'outer') ! represent(<space>, <family>, [[<dimension>], <junk>])"),
    ("join", "'region_equal' ¦ 'region_finer' ! <junk>"),
    ("side", "'inner' ¦ 'left' ¦ 'right' ¦ 'full' ! <junk>"),
    ("regions", "[cube(a, b), []] ¦ [[a], []] ¦ rollup(a, b) ! <family>"),
    ("family", "cube(a, b, c) ¦ [rollup(a, <dimension>), []] ¦ [[<dimension>]] ¦ cube(a, b) * [[c], []] ¦ cube(a, <bins>)
        ¦ cube(*, max_degree => 1) ¦ cube(rollup(a, b), <dimension>)
        ! [] ¦ [[]] ¦ cube() ¦ <junk> ¦ cube(a, max_degree => <junk>) ¦ <family> * <family> ¦ [[a, a]]"),
    ("bins", "bins(<number>, 3) ¦ bins(<number>, [0, 2.5]) ¦ bins(day, 2) ! bins(<dimension>, <junk>) ¦ bins(<any>, [<junk>, <junk>]) ¦ bins(<any>, 2)"),
    ("dimension", "b ¦ c ¦ c ¦ x ! <any> ¦ <junk>"),
    ("number", "x ¦ y ¦ c ! <any> ¦ <junk>"),
    ("any", "a ¦ b ¦ c ¦ day ¦ late ¦ x ¦ y ¦ nothing ¦ list ¦ record ¦ bytes ¦ span ¦ clock ¦ huge"),
    ("measures", "{n: count(*), s: sum(<number>), m: <aggregate>} ! {} ¦ <junk> ¦ {n: <junk>} ¦ {n: <aggregate>, s: <aggregate>, m: <aggregate>}"),
    ("aggregate", "avg(<number>) ¦ avg(<number>) ¦ sum(x) / sum(y) ¦ min(<number>) ¦ max(<any>) ¦ median(<number>) ¦ count(DISTINCT <any>)
        ¦ sum(x) FILTER (WHERE late) ¦ stddev(<number>)
        ! array_agg(<any>) ¦ avg(<any>) ¦ sum(<any>) ¦ sum(sum(x)) ¦ first_value(<any> ORDER BY <any>) ¦ bool_or(<any>) ¦ sum(DISTINCT <any>) ¦ sum(<junk>)"),
    ("measure", "s ¦ m ¦ m ¦ n ¦ s / n ! <aggregate> ¦ <junk> ¦ <any>"),
    ("time", "day ! b ¦ x ¦ <any> ¦ <junk>"),
    ("test", "late ¦ late ¦ b = 1 ! <any> ¦ <junk>"),
    ("series", " ¦ ¦ , gaps => 'zero' ! , every => <junk> ¦ , season => <junk> ¦ , prefix => <junk> ¦ , feature => <junk> ¦ , level => <junk>"),
    ("transformation", "<measure> ¦ feature([<time>, <measure>]) ¦ frequent_itemset(<measure>) ¦ divergence(<measure>)
        ¦ diff(<measure>, <test>) ¦ contribution(<measure>, <test>) ¦ ab_test(<measure>, <test>) ¦ sample_ratio(<measure>, <test>)
        ¦ ab_test(<measure>, <test>, unit => <time>, covariate => <measure>, details => true) ¦ divergence(<measure>, unit => <time>)
        ¦ compare_arms(<measure>, <time>, strata => <test>, details => true) ¦ compare_arms(<measure>, <test>, <junk>, sequential => <count>)
        ¦ versus(<measure>, <test>) ¦ versus(<measure>, <test>, unit => <time>) ¦ sample_ratio(<measure>, arm => <time>, expected => <junk>)
        ¦ trend(<time>, <measure><series>)
        ¦ anomalies(<time>, <measure><series>) ¦ change_points(<time>, <measure><series>) ¦ forecast(<time>, <measure>, <count><series>)
        ¦ causal_impact(<time>, <measure>, intervention => <instant><series>) ¦ correlation(<measure>, <measure>, <time>)
        ¦ cross_rank_correlation(<measure>, <measure>, <test>, <time>) ¦ sql([<time>, m], (<select>)) ! <junk> ¦ trend()"),
    ("count", "1 ¦ 3 ! <junk>"),
    ("instant", "'1970-01-03' ! <junk>"),
    ("select", "SELECT max(m) AS top FROM slice ¦ SELECT * FROM slice ORDER BY m LIMIT 1 ¦ SELECT day, rank() OVER (ORDER BY m) AS r FROM slice
        ¦ SELECT day, p.m FROM slice JOIN population p USING (day) ¦ SELECT day, count(*) AS k FROM slice GROUP BY ROLLUP(day)
        ! SELECT <junk> AS j FROM slice ¦ SELECT * FROM daily ¦ SELECT FROM slice ¦ SELECT avg(day) FROM slice"),
    ("on_region", "a = 'p' ¦ _degree < 2 ¦ _schema = 'a' ¦ a IS NULL ¦ _region LIKE '%p%' ! <any> > <junk> ¦ <any> IN (<junk>, <junk>)"),
    ("predicate", "n >= 2 ¦ s > 0 ¦ <on_region> ¦ <measure> < 3 ¦ (<predicate> OR <predicate>) ¦ NOT (<predicate>)
        ! max(m) > 1 ¦ EXISTS (SELECT * FROM daily WHERE m > 1) ¦ support > 0.1 ¦ <junk> ¦ <measure> >= <junk> ¦ n IN (SELECT x FROM t)"),
    ("junk", "NULL ¦ 0 ¦ -1 ¦ 1.5 ¦ 9223372036854775807 ¦ 1e308 ¦ 'NaN'::DOUBLE ¦ '' ¦ 'é' ¦ true ¦ [] ¦ [[]] ¦ [NULL] ¦ {k: 1} ¦ unknown ¦ _schema
        ¦ $1 ¦ random() ¦ now() ¦ INTERVAL '1 month' ¦ INTERVAL '0 days' ¦ (SELECT 1) ¦ count(*) ¦ sum(x) OVER () ¦ abs('p') ¦ 1 / 0 ¦ t.a"),
];

/// The columns of `t` in other types, and some that are of no use as numbers.
const ODD: &str = "CREATE TABLE odd AS SELECT arrow_cast(a, '<text>') AS a, arrow_cast(b, '<numeric>') AS b,
    arrow_cast(b, '<numeric>') AS c, arrow_cast(day, '<temporal>') AS day, late, arrow_cast(abs(x), '<numeric>') AS x,
    y * 1e307 AS y, NULL AS nothing, [x] AS list, {k: a} AS record, arrow_cast(a, 'Binary') AS bytes,
    arrow_cast(x, 'Duration(s)') AS span, arrow_cast(abs(b), 'Time32(s)') AS clock, 9223372036854775800 + x AS huge FROM t";

const TYPES: &[(&str, &str)] = &[
    ("text", "LargeUtf8 ¦ Utf8View ¦ Dictionary(Int8, Utf8)"),
    (
        "numeric",
        "Int8 ¦ UInt64 ¦ Float16 ¦ Float32 ¦ Decimal128(38, 10) ¦ Decimal256(50, 2) ¦ Decimal32(5, 1) ¦ Dictionary(Int32, Int64)",
    ),
    ("temporal", "Date64 ¦ Timestamp(s) ¦ Timestamp(ns, \"+02:00\") ¦ Int32 ¦ Utf8"),
];

fn expand(template: &str, rng: &mut StdRng) -> String {
    let rule = |rest: &str| GRAMMAR.iter().chain(TYPES).find(|(name, _)| rest.split('>').next() == Some(name));
    let mut parts = template.split('<');
    let mut text = parts.next().unwrap().to_owned();
    for part in parts {
        let Some((name, choices)) = rule(part) else {
            text += &format!("<{part}");
            continue;
        };
        let (usual, rare) = choices.split_once(" ! ").unwrap_or((choices, choices));
        let choice = if rng.random_bool(0.05) { rare } else { usual }.split('¦').choose(rng).unwrap();
        text += &expand(choice.trim(), rng);
        text += &part[name.len() + 1..];
    }
    text
}

async fn session(rng: &mut StdRng) -> SessionContext {
    let context = random_context(rng);
    rows(&context, &expand(ODD, rng)).await;
    let space = "create_relation_space(t, cube(a, b, day, late), {n: count(*), s: sum(x), m: avg(y)})";
    rows(&context, &format!("CREATE TABLE stored AS SELECT * FROM {space}")).await;
    rows(&context, &format!("SET mra.strategy = '{}'", STRATEGIES.choose(rng).unwrap())).await;
    context
}

#[tokio::test]
async fn no_call_gives_a_panic_or_an_internal_error() {
    let (mut answered, mut refused, mut faults) = (0, 0, Vec::new());
    for seed in seeds(0..8) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let context = session(rng).await;
        for _ in 0..30 {
            let sql = expand("<query>", rng);
            match outcome(&context, &sql).await {
                Outcome::Answered => answered += 1,
                Outcome::Refused => refused += 1,
                Outcome::Fault(fault) => faults.push(format!("seed {seed}: {fault:?} <= {sql}")),
            }
        }
    }
    assert!(faults.is_empty(), "{answered} answered, {refused} refused\n{}", faults.join("\n"));
    assert!(answered > refused / 3 && refused > answered / 10, "{answered} answered, {refused} refused");
}

#[tokio::test]
async fn mistakes_are_told_in_the_users_terms() {
    let context = session(&mut StdRng::seed_from_u64(0)).await;
    for (call, message) in [
        ("crawl(t, [[a]], [divergence(avg(late))])", "planning: crawl: slice_transformations: divergence: metric: "),
        ("crawl(t, [[a]], aggregations => {m: avg(late)})", "planning: crawl: aggregations: m: "),
        ("crawl(t, [[day]], [trend(day, avg(x))])", "trend: day is both a region attribute and a column that it reads"),
        (
            "slice_transform(represent(stored, [[a]], {daily: [day, m]}), [sql(daily, (SELECT * FROM daily))])",
            "FROM slice",
        ),
    ] {
        let error = error(&context, &format!("SELECT * FROM {call}")).await;
        assert!(error.contains(message) && !is_fault(&error), "{error}");
    }
}
