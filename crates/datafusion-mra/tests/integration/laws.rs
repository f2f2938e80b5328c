//! The algebra's laws, on random tables.

use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::support::*;

/// A session with the views `space`, and `computed`, which is the same but is never fused.
pub async fn spaces(rng: &mut StdRng) -> (SessionContext, &'static str, Vec<&'static str>) {
    let (context, (family, schemas)) = (random_context(rng), random_family(rng));
    let measures = "{n: count(*), x: sum(x), y: sum(y), mid: median(y)}";
    rows(
        &context,
        &format!("CREATE VIEW space AS SELECT * FROM create_relation_space(t, cube(a, b, c, day, late), {measures})"),
    )
    .await;
    rows(&context, "CREATE VIEW computed AS SELECT * FROM space WHERE n >= 0").await;
    (context, family, schemas)
}

#[tokio::test]
async fn crawl_equals_its_four_steps() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(1), 0);
    for _ in 0..12 {
        let (context, family, _) = spaces(&mut rng).await;
        let transformations = "[contribution(x, late), sql([day, y], (SELECT day, sum(y) OVER (ORDER BY day) AS so_far FROM slice)), feature(n, size)]";
        let predicates = ["[size >= 2]", "[contribution > 0 OR max(so_far) < 1]", "[]"].choose(&mut rng).unwrap();
        let crawl = format!("SELECT * FROM crawl(space, {family}, {transformations}, {predicates})");
        for input in ["space", "computed"] {
            let slices = format!("represent({input}, [{family}, []], [[late, x], [day, y], [n]])");
            let steps = format!(
                "SELECT * FROM flatten(slice_project(slice_select(slice_transform({slices}, {transformations}), {predicates}), {family}))"
            );
            compared += assert_same(&context, &crawl, &steps).await;
        }
    }
    assert!(compared > 500, "only {compared} rows were compared");
}

#[tokio::test]
async fn flatten_of_represent_returns_the_blocks() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(2), 0);
    for _ in 0..12 {
        let (context, family, schemas) = spaces(&mut rng).await;
        let with_day = schemas
            .iter()
            .map(|schema| format!("'{}'", format!("{schema},day").trim_start_matches(',')))
            .collect::<Vec<_>>()
            .join(", ");
        let blocks = format!(
            "SELECT _schema, a, b, c, day, x, mid, NULL AS n FROM space WHERE _schema IN ({with_day})
             UNION ALL SELECT _schema, a, b, c, day, NULL AS x, NULL AS mid, n FROM space WHERE _schema IN ('{}')",
            schemas.join("', '")
        );
        for input in ["space", "computed"] {
            let ours = format!(
                "SELECT _schema, a, b, c, day, x, mid, n FROM flatten(represent({input}, {family}, [[day, x], [day, mid], [n]], 'outer'))"
            );
            compared += assert_same(&context, &ours, &blocks).await;
        }
    }
    assert!(compared > 500, "only {compared} rows were compared");
}

#[tokio::test]
async fn slice_represent_equals_its_definition() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(3), 0);
    for _ in 0..8 {
        let (context, family, _) = spaces(&mut rng).await;
        let (slices, features) = ("represent(space, [cube(a, b, c, day), []], [[x, n]])", "[[day, x], [n]]");
        let ours = format!("SELECT * FROM slice_represent({slices}, {family}, {features})");
        assert_same(&context, &ours, &format!("SELECT * FROM represent(flatten({slices}), {family}, {features})"))
            .await;
        compared +=
            assert_same(&context, &ours, &format!("SELECT * FROM represent(space, {family}, {features})")).await;
    }
    assert!(compared > 50, "only {compared} rows were compared");
}

#[tokio::test]
async fn a_join_pairs_the_regions_that_a_nested_loop_does() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(4), 0);
    for _ in 0..8 {
        let (context, left, _) = spaces(&mut rng).await;
        let right = random_family(&mut rng).0;
        rows(&context, &format!("CREATE TABLE l AS SELECT * FROM represent(space, {left}, [[n]])")).await;
        rows(&context, &format!("CREATE TABLE r AS SELECT * FROM represent(space, {right}, [[x]])")).await;
        let holds = |name| {
            format!(
                "(strpos(r._schema, '{name}') = 0 OR (strpos(l._schema, '{name}') > 0 AND (l.{name} IS NOT DISTINCT FROM r.{name})))"
            )
        };
        let finer = ["a", "b", "c"].map(holds).join(" AND ");
        for (condition, oracle) in
            [("region_finer", finer.clone()), ("region_equal", format!("{finer} AND l._schema = r._schema"))]
        {
            let ours = format!("SELECT a, b, c, n, x FROM slice_join(l, r, '{condition}')");
            compared +=
                assert_same(&context, &ours, &format!("SELECT l.a, l.b, l.c, n, x FROM l, r WHERE {oracle}")).await;
        }
    }
    assert!(compared > 100, "only {compared} rows were compared");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stored_value_behaves_as_the_live_one() {
    let (mut rng, mut compared, folder) = (StdRng::seed_from_u64(5), 0, tempfile::tempdir().unwrap());
    for round in 0..5 {
        let (context, family, _) = spaces(&mut rng).await;
        rows(
            &context,
            "CREATE VIEW slices AS SELECT * FROM represent(space, [cube(a, b, c), []], [[late, x, n], [y]], 'outer')",
        )
        .await;
        for value in ["space", "slices"] {
            let crawl =
                |input: &str| format!("SELECT * FROM crawl({input}, {family}, [contribution(x / n, late)], [y > 0])");
            let live = rows(&context, &crawl(value)).await;
            rows(&context, &format!("CREATE TABLE kept_{value} AS SELECT * FROM {value}")).await;
            assert_eq!(rows(&context, &crawl(&format!("kept_{value}"))).await, live);
            for format in ["parquet", "arrow"] {
                let path = format!("'{}/{value}{round}.{format}'", folder.path().display());
                rows(&context, &format!("COPY {value} TO {path}")).await;
                assert_eq!(rows(&crate::support::context(2).enable_url_table(), &crawl(&path)).await, live);
            }
            compared += live.len();
        }
    }
    assert!(compared > 30, "only {compared} rows were compared");
}

#[tokio::test]
async fn contributions_are_complete_and_additive() {
    let (mut rng, mut compared) = (StdRng::seed_from_u64(6), 0);
    for metric in
        ["x", "y / n", "mean", "x * ln(n + 1) - sqrt(n) / (1 + y * y)", "power(y, 2) + exp(x / 100)"].repeat(4)
    {
        let context = random_context(&mut rng);
        let measures = "{x: sum(x), y: sum(y), n: count(*), mean: avg(x)}";
        rows(&context, &format!("CREATE TABLE c AS SELECT * FROM crawl(t, [cube(a, b), []], [contribution({metric}, late)], aggregations => {measures})")).await;
        let whole = "SELECT difference FROM c WHERE _degree = 0 AND contribution IS NOT NULL";
        for schema in ["", "a", "b", "a,b"] {
            compared += assert_same(
                &context,
                &format!("SELECT sum(contribution) s FROM c WHERE _schema = '{schema}' HAVING s IS NOT NULL"),
                whole,
            )
            .await;
        }
        assert_same(
            &context,
            "SELECT a, sum(contribution) FROM c WHERE _schema = 'a,b' GROUP BY a",
            "SELECT a, contribution FROM c WHERE _schema = 'a'",
        )
        .await;
    }
    assert!(compared > 40, "only {compared} sums were compared");
}
