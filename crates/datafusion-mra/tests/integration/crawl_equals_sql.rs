//! `crawl`, pruned and not, against one plain `GROUP BY` for each schema.

use rand::prelude::*;

use crate::support::*;

/// Each as `aggregations` spells it, and as plain SQL does.
pub const MEASURES: [(&str, &str); 16] = [
    ("count(*)", ""),
    ("count(x)", ""),
    ("count(*) FILTER (WHERE late)", ""),
    ("count(DISTINCT x)", ""),
    ("sum(x)", ""),
    ("sum(y)", ""),
    ("sum(x) FILTER (WHERE NOT late)", ""),
    ("sum(CAST(-y AS DECIMAL(10, 2)))", ""),
    ("min(x)", ""),
    ("max(y)", ""),
    ("avg(x)", ""),
    ("median(y)", ""),
    ("var_pop(y)", ""),
    ("first_value(x ORDER BY y DESC, x)", ""),
    ("max(x) - min(x)", ""),
    ("sum(x) / count(y)", "CAST(sum(x) AS DOUBLE) / nullif(count(y), 0)"),
];

pub fn random_predicate(rng: &mut StdRng, names: &[&str]) -> String {
    let mut comparison = || {
        let (name, operator) = (names.choose(rng).unwrap(), [">", ">=", ">=", "<", "<=", "="].choose(rng).unwrap());
        format!("{name} {operator} {}", ["-3", "0", "1", "2", "4", "4.75", "9"].choose(rng).unwrap())
    };
    let (first, second) = (comparison(), comparison());
    [
        first.clone(),
        first.clone(),
        format!("{first} AND {second}"),
        format!("{first} OR {second}"),
        format!("NOT ({first})"),
    ]
    .choose(rng)
    .unwrap()
    .clone()
}

async fn assert_every_strategy(context: &datafusion::prelude::SessionContext, ours: &str, oracle: &str) -> usize {
    let expected = rows(context, oracle).await;
    for strategy in STRATEGIES {
        rows(context, &format!("SET mra.strategy = '{strategy}'")).await;
        assert_eq!(rows(context, ours).await, expected, "\n{strategy}: {ours}\n{oracle}");
    }
    expected.len()
}

#[tokio::test]
async fn measures_and_predicates() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(1), 0);
    for _ in 0..120 {
        let (context, (family, schemas)) = (random_context(&mut rng), random_family(&mut rng));
        let [(m, plain_m), (n, plain_n)] = [(); 2]
            .map(|()| *MEASURES.choose(&mut rng).unwrap())
            .map(|(ours, plain)| (ours, if plain.is_empty() { ours } else { plain }));
        let predicate = random_predicate(&mut rng, &["m", "n"]);
        let ours = format!(
            "SELECT _schema, a, b, c, m, n FROM crawl(t, {family}, aggregations => {{m: {m}, n: {n}}}, predicates => [{predicate}])"
        );
        rows(
            &context,
            &format!("CREATE TABLE groups AS {}", grouped(&schemas, &[], &format!("{plain_m} AS m, {plain_n} AS n"))),
        )
        .await;
        let oracle = format!("SELECT * FROM groups WHERE {predicate}");
        compared += assert_every_strategy(&context, &ours, &oracle).await;
    }
    assert!(compared > 500, "only {compared} rows were compared");
}

#[tokio::test]
async fn series_of_any_aggregate() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(2), 0);
    for (measure, plain) in MEASURES {
        let (context, (family, schemas)) = (random_context(&mut rng), random_family(&mut rng));
        let ours = format!(
            "SELECT a, b, c, day, m FROM crawl(t, {family}, [feature([day, m]), feature([late, day, n])], aggregations => {{m: {measure}, n: count(*)}}) WHERE n IS NULL"
        );
        let columns = format!("day, {} AS m", if plain.is_empty() { measure } else { plain });
        compared += assert_same(
            &context,
            &ours,
            &format!("SELECT a, b, c, day, m FROM ({})", grouped(&schemas, &["day"], &columns)),
        )
        .await;
    }
    assert!(compared > 300, "only {compared} rows were compared");
}

#[tokio::test]
async fn predicates_on_transformations() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(3), 0);
    for _ in 0..40 {
        let (context, (family, schemas)) = (random_context(&mut rng), random_family(&mut rng));
        let predicate = random_predicate(&mut rng, &["contribution", "contribution_share", "support * 8", "support"]);
        let ours = format!(
            "SELECT _schema, a, b, c, contribution, contribution_share, support
             FROM crawl(t, {family}, [contribution(total, late), frequent_itemset(weight)], [{predicate}], aggregations => {{total: sum(x), weight: sum(y)}})"
        );
        let columns = "CAST(coalesce(sum(CASE WHEN late THEN x WHEN NOT late THEN -x END), 0) AS DOUBLE) AS change, coalesce(sum(y), 0) AS weight, count(*) AS n, count(DISTINCT late) AS sides";
        let oracle = format!(
            "SELECT * FROM (
               SELECT r._schema, r.a, r.b, r.c, r.change AS contribution,
                      CASE WHEN p.sides = 2 THEN r.change / nullif(p.change, 0) + 0.0 END AS contribution_share,
                      r.weight / nullif(p.weight, 0) AS support
               FROM ({}) r, ({}) p WHERE r.n > 0) WHERE {predicate}",
            grouped(&schemas, &[], columns),
            grouped(&[""], &[], columns)
        );
        compared += assert_every_strategy(&context, &ours, &oracle).await;
    }
    assert!(compared > 100, "only {compared} rows were compared");
}
