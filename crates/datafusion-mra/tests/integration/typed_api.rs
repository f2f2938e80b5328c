//! The typed API builds the plans that SQL does.

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::{count, max, sum};
use datafusion::prelude::*;
use datafusion_mra::algebra::*;
use rand::prelude::*;

use crate::support::*;

async fn assert_gives(context: &SessionContext, frame: impl Into<DataFrame>, call: &str) -> Result<()> {
    let (frame, sql): (DataFrame, _) = (frame.into(), format!("SELECT * FROM {call}"));
    let expected = rows(context, &sql).await;
    assert!(!expected.is_empty(), "{sql}");
    assert_eq!(rows_of(&frame.collect().await?), expected, "{sql}");
    Ok(())
}

fn context() -> SessionContext {
    (0..)
        .map(|seed| random_context(&mut StdRng::seed_from_u64(seed)))
        .find(|context| {
            futures::executor::block_on(async { context.table("t").await.unwrap().count().await.unwrap() > 25 })
        })
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crawl_has_the_plan_of_its_sql() -> Result<()> {
    let context = context();
    let space = Crawl::new(
        Family::cube_of([Family::rollup(["a", "b"]), Family::schema(["c"])]).max_degree(2).union(Family::population()),
    )
    .aggregations([("n", count(lit(1_i64))), ("mean", sum(col("x")) / count(col("x")))])
    .transformations([Transform::new("contribution").arg("metric", col("mean")).arg("is_test", col("late"))])
    .predicates([col("n").gt_eq(lit(2_i64))])
    .space(context.table("t").await?)?;
    let call = "crawl(t, [cube(rollup(a, b), c, max_degree => 2), []], [contribution(mean, late)], [n >= 2], aggregations => {n: count(*), mean: sum(x) / count(x)})";
    let plan = |frame: DataFrame| frame.into_optimized_plan().map(|plan| plan.display_indent().to_string());
    assert_eq!(plan(space.clone().into())?, plan(context.sql(&format!("SELECT * FROM {call}")).await?)?);
    assert_gives(&context, space, call).await
}

#[tokio::test(flavor = "multi_thread")]
async fn every_operator_gives_the_rows_of_its_sql() -> Result<()> {
    let context = context();
    let space = Space::create(
        context.table("t").await?,
        Family::cube(["a", "b", "day"]),
        [("x", sum(col("x"))), ("y", sum(col("y")))],
    )?;
    context.register_table("space", DataFrame::from(space.clone()).into_view())?;
    let slices = Space::try_from(context.table("space").await?)?.represent(
        Family::cube(["a"]).times(Family::schema(["b"])),
        Features::new().with("xs", ["day", "x"]).with("ys", ["day", "y"]),
        Alignment::Inner,
    )?;
    rows(&context, "CREATE VIEW s AS SELECT * FROM represent(space, cube(a) * [[b]], {xs: [day, x], ys: [day, y]})")
        .await;
    let s = || slices.clone();

    assert_gives(&context, space.clone().relation(["a"])?, "relation(space, [a])").await?;
    assert_gives(
        &context,
        space.clone().internal_select([col("b").eq(lit(1))])?.union_all()?,
        "union_all(slice_internal_select(space, [b = 1]))",
    )
    .await?;
    assert_gives(
        &context,
        Space::of_tables([("t", context.table("t").await?)], ["a"])?,
        "relation_space(t, dimensions => [a])",
    )
    .await?;
    assert_gives(
        &context,
        s().select([max(col("xs.x")).gt(lit(0))])?.flatten()?,
        "flatten(slice_select(s, [max(xs.x) > 0]))",
    )
    .await?;
    let has_loss = |tables: &FeatureTables| {
        Ok(exists(tables.get("xs")?.filter(col("x").lt(lit(0)))?.into_unoptimized_plan().into()))
    };
    assert_gives(&context, s().select_by(has_loss)?, "slice_select(s, [EXISTS (SELECT * FROM xs WHERE x < 0)])")
        .await?;
    let peak = Transform::new("sql")
        .arg("feature", col("xs"))
        .query("query", |tables| tables.get("slice")?.aggregate(vec![], vec![max(col("x")).alias("peak")]));
    assert_gives(
        &context,
        s().transform([peak])?.rows()?,
        "slice_rows(slice_transform(s, [sql(xs, (SELECT max(x) AS peak FROM slice))]))",
    )
    .await?;
    let coarse = s().project_regions(Family::schema(["b"]))?.project_features(["xs"])?;
    assert_gives(
        &context,
        s().join(coarse, RegionJoin::Finer)?,
        "slice_join(s, slice_project(s, [[b]], [xs]), 'region_finer')",
    )
    .await?;
    let join = InternalJoin::of(["xs", "ys"]).on([col("x").lt(col("y"))]).join_type(JoinType::Left).alias("both");
    assert_gives(&context, s().internal_join(join)?, "slice_internal_join(s, [xs, ys], [x < y], 'left', 'both')")
        .await?;
    assert_gives(
        &context,
        s().internal_project(Features::new().with("xs", ["x"]))?,
        "slice_internal_project(s, {xs: [x]})",
    )
    .await?;
    let matching =
        |tables: &FeatureTables| tables.get("xs")?.join_on(tables.get("ys")?, JoinType::Inner, [col("x").lt(col("y"))]);
    assert_gives(
        &context,
        s().internal_select_by(matching)?,
        "slice_internal_select(s, query => (SELECT * FROM xs, ys WHERE x < y))",
    )
    .await?;
    let regrouped = s().represent(Family::schema(["b", "day"]), Features::new().with("x", ["x"]))?;
    assert_gives(&context, regrouped, "slice_represent(s, [[b, day]], [[x]])").await?;
    assert!(Slices::try_from(context.table("space").await?).is_err());
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_gives_the_rows_of_its_sql() -> Result<()> {
    let context = crate::support::context(2);
    rows(&context, CHANGE).await;
    let change = Change::new(["a", "b"], col("total"), col("late")).aggregations([("total", sum(col("x")))]).limit(1);
    let arguments = "change, [a, b], total, late, {total: sum(x)}, 1";
    let table = context.table("change").await?;
    assert_gives(&context, change.clone().explain(table.clone())?, &format!("explain_change({arguments})")).await?;
    let factors = [("volume", count(col("x"))), ("mean", sum(col("x")) / count(col("x")))];
    let split = change.clone().min_segments(1).unit(col("b")).factors(factors).details(true).explain(table.clone())?;
    let further =
        "min_segments => 1, unit => b, factors => {volume: count(x), mean: sum(x) / count(x)}, details => true";
    assert_gives(&context, split, &format!("explain_change({arguments}, {further})")).await?;
    let level =
        Level::new(["a", "b"], sum(col("x")) / count(col("x"))).direction("both").limit(2).explain(table.clone())?;
    assert_gives(
        &context,
        level,
        "explain_metric(change, [a, b], sum(x) / count(x), max_segments => 2, direction => 'both')",
    )
    .await?;
    let flights = context.read_parquet("../../docs/examples/flights.parquet", Default::default()).await?;
    context.register_table("flights", flights.clone().into_view())?;
    let watch = Watch::new(["origin"], col("date"), col("n"))
        .aggregations([("n", count(col("dep_delay")))])
        .alpha(0.05)
        .direction("down");
    let watch = watch.min_impact(0.2).max_degree(1).every(lit(1)).season(7).holidays([lit("2013-07-04")]);
    let further = "0.05, 'down', 0.2, 1, {n: count(dep_delay)}, every => 1, season => 7, holidays => ['2013-07-04']";
    assert_gives(&context, watch.incidents(flights)?, &format!("incidents(flights, [origin], date, n, {further})"))
        .await?;
    assert_gives(&context, change.root_causes(table)?, &format!("root_causes({arguments})")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn cells_that_are_stored_and_stacked_give_the_rows_of_a_crawl_in_sql() -> Result<()> {
    let (context, folder) = (context(), tempfile::tempdir().unwrap());
    let path = folder.path().join("late.parquet").display().to_string();
    let part = async |condition: Expr| {
        let measures = [("n", count(lit(1_i64))), ("mean", sum(col("x")) / count(col("x")))];
        cells(context.table("t").await?.filter(condition)?, ["a", "b"], measures)
    };
    part(col("late")).await?.write_parquet(&path, Default::default(), None).await?;
    let both =
        context.read_parquet(path, ParquetReadOptions::new()).await?.union(part(col("late").is_not_true()).await?)?;
    let call = "crawl(t, cube(a, b), aggregations => {n: count(*), mean: sum(x) / count(x)})";
    assert_gives(&context, Crawl::new(Family::cube(["a", "b"])).space(both)?, call).await
}
