//! A small memory pool gives the answer of a large one, or an error that names the setting.

use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryConsumer, MemoryPool, PeakRecordingPool,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::*;
use rand::prelude::*;

use crate::crawl_equals_sql::{MEASURES, random_predicate};
use crate::support::*;

/// 3,000 rows with the columns of `random_context`. Half of them have one value of `a`.
const TABLE: &str = "CREATE TABLE t AS SELECT
    CASE WHEN value % 2 = 0 THEN 'a rather long value' WHEN value % 7 > 0 THEN 'v' || (value % 23) END AS a,
    nullif(value * value % 11, 3) AS b,
    CASE value % 5 WHEN 0 THEN CAST('NaN' AS DOUBLE) WHEN 1 THEN NULL ELSE value % 13 / 2.0 END AS c,
    CAST(CAST(value % 17 % 4 AS INT) AS DATE) AS day, value % 3 = 0 AS late,
    nullif(value * 7 % 19 - 9, 0) AS x, nullif(value % 29 / 4.0 - 2, 1) AS y
  FROM range(3000)";

async fn session(runtime: RuntimeEnvBuilder) -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(2).with_batch_size(128);
    // A sort sets 10 MB aside by default, which the small pool does not have.
    let config = config.with_sort_spill_reservation_bytes(30_000);
    let context = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
    datafusion_mra::install(&context);
    rows(&context, TABLE).await;
    context
}

fn small_pool() -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_memory_limit(220_000, 1.0)
}

fn spill_count(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let here = plan.metrics().and_then(|metrics| metrics.spill_count()).unwrap_or(0);
    here + plan.children().into_iter().map(spill_count).sum::<usize>()
}

fn assert_nothing_is_left(context: &SessionContext) {
    let runtime = context.runtime_env();
    assert_eq!((runtime.memory_pool.reserved(), runtime.disk_manager.used_disk_space()), (0, 0));
}

/// Returns how many files the small one wrote.
async fn assert_same_answer(small: &SessionContext, large: &SessionContext, sql: &str) -> usize {
    let plan = small.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    let found = collect(Arc::clone(&plan), small.task_ctx()).await.unwrap_or_else(|error| panic!("{sql}\n{error}"));
    assert_eq!(rows_of(&found), rows(large, sql).await, "{sql}");
    spill_count(&plan)
}

#[tokio::test]
async fn any_aggregate_survives_a_spill() {
    let (small, large) = (session(small_pool()).await, session(RuntimeEnvBuilder::new()).await);
    let mut rng = StdRng::seed_from_u64(21);
    for (measure, _) in MEASURES {
        let predicate = random_predicate(&mut rng, &["m", "n"]);
        let features =
            ["m, n", "feature([day, m])", "feature([late, day, n]), feature([day, m])"].choose(&mut rng).unwrap();
        let sql = format!(
            "SELECT * FROM crawl(t, [cube(a, b, c), []], [{features}], [{predicate} OR n > 9], aggregations => {{m: {measure}, n: count(*)}})"
        );
        assert!(assert_same_answer(&small, &large, &sql).await > 0, "nothing spilled: {sql}");
        assert_nothing_is_left(&small);
    }
}

/// Those of few values merge in memory or on disk. Those of `id` are too many for the population, and for half of `a`.
#[tokio::test]
async fn distinct_counts_and_quantiles_are_exact_under_any_limit() {
    let (small, large) = (session(small_pool()).await, session(RuntimeEnvBuilder::new()).await);
    let unreached = session(RuntimeEnvBuilder::new().with_memory_limit(1 << 40, 1.0)).await;
    let table = "(SELECT greatest(value % 4 - 1, 0) AS a, value % 5 AS b, value % 13 / 2.0 AS c, value % 29 / 4.0 AS y,
        value % 17 % 4 AS day, value % 3 = 0 AS late, nullif(value * 7919 % 5003, 5) AS id FROM range(6000))";
    let mut rng = StdRng::seed_from_u64(5);
    for measures in [
        "m: count(DISTINCT id)",
        "m: approx_distinct('user number ' || id) FILTER (WHERE late), o: approx_distinct(c)",
        "m: median(c), o: approx_median(y)",
        "m: approx_percentile_cont(0.9) WITHIN GROUP (ORDER BY id / c), o: median(id / c), p: count(DISTINCT id / c)",
        "m: median(CAST(id AS DECIMAL(12, 2))), o: bool_or(late), e: bit_or(id), p: percentile_cont(0.25) WITHIN GROUP (ORDER BY y DESC)",
    ] {
        let names = ["m", "o", "p"]
            .into_iter()
            .filter(|name| measures.contains(&format!("{name}: ")))
            .collect::<Vec<_>>()
            .join(", ");
        for keys in ["", *["day, ", "late, day, "].choose(&mut rng).unwrap()] {
            let sql = format!(
                "SELECT * FROM crawl({table}, [[a], []], [feature([{keys}{names}])], aggregations => {{{measures}}})"
            );
            assert!(assert_same_answer(&small, &large, &sql).await > 0, "nothing spilled: {sql}");
            assert_eq!(assert_same_answer(&unreached, &large, &sql).await, 0);
            assert_nothing_is_left(&small);
        }
    }
    let pruned = format!(
        "SELECT * FROM crawl({table}, [[a], [b]], predicates => [u > 400], aggregations => {{u: count(DISTINCT id)}})"
    );
    assert!(assert_same_answer(&small, &large, &pruned).await > 0);
}

#[tokio::test]
async fn an_aggregate_that_needs_its_rows_in_order_survives_a_spill() {
    let (small, large) = (session(small_pool()).await, session(RuntimeEnvBuilder::new()).await);
    let sql = "SELECT * FROM crawl(t, cube(a, b), aggregations => {m: nth_value(x, 2 ORDER BY y, x)})";
    assert!(assert_same_answer(&small, &large, sql).await > 0);
}

#[tokio::test]
async fn so_do_the_population_and_the_searches_that_read_it() {
    let (small, large) = (session(small_pool()).await, session(RuntimeEnvBuilder::new()).await);
    let crawl = |rest| {
        format!("crawl(t, cube(a, b, c), {rest}, aggregations => {{n: count(*), total: sum(x), mean: avg(y + 2)}})")
    };
    let queries = [
        format!("SELECT * FROM {}", crawl("[frequent_itemset(n), ab_test(mean, late)], [support > 0.01]")),
        format!(
            "SELECT _region, test_count, round(p_value, 6) FROM {}",
            crawl("[ab_test(mean, late, unit => x, covariate => avg(x), details => true)]")
        ),
        format!(
            "SELECT _region, test_arm, skip_reason, round(p_value, 6) FROM {}",
            crawl("[compare_arms(mean, x % 3, unit => x % 500, strata => late)]")
        ),
        format!("SELECT _region, lower, p_value FROM {}", crawl("[ab_test(percentile_cont(y, 0.9), late)]")),
        format!(
            "SELECT _region, skip_reason, round(lower, 6) FROM {}",
            crawl("[ab_test(median(y), late, unit => x % 500)]")
        ),
        format!("SELECT _region, round(p_value, 6) FROM {}", crawl("[versus(mean, late, unit => x % 500)]")),
        format!("SELECT _region, effect_size FROM {}", crawl("[divergence(mean, unit => x)]")),
        format!("SELECT count(p_value), avg(p_value) FROM {}", crawl("[divergence(mean, unit => x)]")),
        format!("SELECT * FROM {} WHERE b > 4", crawl("[divergence(mean)], [row_count > 20]")),
        format!("SELECT abs(contribution) FROM {} ORDER BY 1 DESC LIMIT 5", crawl("[contribution(total, late)]")),
        format!("SELECT * FROM {}", crawl("[trend(day, total)], [n > 5], redundancy => 'most_specific'")),
    ];
    for sql in queries {
        assert!(assert_same_answer(&small, &large, &sql).await > 0, "nothing spilled: {sql}");
    }
}

#[tokio::test]
async fn first_batches_that_are_too_large_neither_overdraw_the_pool_nor_crowd_out_the_units() {
    let pool = Arc::new(PeakRecordingPool::new(Arc::new(GreedyMemoryPool::new(220_000))));
    let [small, large] =
        [RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(&pool) as _), RuntimeEnvBuilder::new()].map(session);
    let (small, large) = (small.await, large.await);
    // Two batches of this size are all the rows, and need more than the whole pool.
    rows(&small, "SET datafusion.execution.batch_size = 2000").await;
    let sql = "SELECT _region, test_count, round(p_value, 6) FROM crawl(t, cube(late, b),
        [ab_test(avg(y), day > DATE '1970-01-02', unit => x, covariate => avg(x), details => true)])";
    assert_same_answer(&small, &large, sql).await;
    assert_nothing_is_left(&small);
    assert!((1..=220_000).contains(&pool.max_reserved()), "{}", pool.max_reserved());
}

#[tokio::test]
async fn a_materialized_space_goes_to_disk_until_it_is_dropped() {
    let (small, large) = (session(small_pool()).await, session(RuntimeEnvBuilder::new()).await);
    let view = "CREATE VIEW space AS SELECT * FROM create_relation_space(t, cube(a, b, c, x), {n: count(*)}, materialization => true)";
    for context in [&small, &large] {
        rows(context, view).await;
    }
    for _ in 0..2 {
        assert_same_answer(&small, &large, "SELECT * FROM space").await;
        assert!(small.runtime_env().disk_manager.used_disk_space() > 0);
    }
    rows(&small, "DROP VIEW space").await;
    assert_nothing_is_left(&small);
}

#[tokio::test]
async fn idle_materialized_spaces_take_no_share_of_a_fair_pool() {
    let pool: Arc<dyn MemoryPool> = Arc::new(FairSpillPool::new(4 << 20));
    let context = session(RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(&pool))).await;
    for view in 0..8 {
        let space = "create_relation_space(t, [[late]], {n: count(*)}, materialization => true)";
        rows(&context, &format!("CREATE VIEW v{view} AS SELECT * FROM {space}")).await;
        rows(&context, &format!("SELECT * FROM v{view}")).await;
    }
    MemoryConsumer::new("a sort").with_can_spill(true).register(&pool).try_grow(3 << 20).unwrap();
}

#[tokio::test]
async fn the_text_behind_views_counts_against_the_pool() {
    let small = session(RuntimeEnvBuilder::new().with_memory_limit(4 << 20, 1.0)).await;
    let sql = "SELECT b, length(m) FROM crawl((SELECT b, arrow_cast(repeat('x', 2000 + x), 'Utf8View') AS s FROM t), [[b]], aggregations => {m: max(s)})";
    assert!(assert_same_answer(&small, &session(RuntimeEnvBuilder::new()).await, sql).await > 0);
}

#[tokio::test]
async fn one_long_value_does_not_make_a_huge_batch() {
    let context = session(RuntimeEnvBuilder::new().with_memory_limit(200 << 20, 1.0)).await;
    rows(&context, "SET datafusion.execution.batch_size = 8192").await;
    let table = "(SELECT *, CASE WHEN v = 0 THEN repeat('x', 100000) ELSE '' END AS s, v < 1 AS k, v % 30 AS d,
                    v % 2 AS c0, v % 3 AS c1, v % 4 AS c2, v % 5 AS c3, v % 6 AS c4, v % 7 AS c5, v % 8 AS c6, v % 9 AS c7
                  FROM (SELECT value AS v FROM range(3)))";
    let cube = "cube(k, c0, c1, c2, c3, c4, c5, c6, c7)";
    let queries = [
        format!("SELECT _region FROM crawl({table}, [[s]] * {cube})"),
        format!("SELECT m FROM crawl({table}, {cube}, aggregations => {{m: max(s)}})"),
        format!("SELECT s FROM crawl({table}, {cube}, [feature([s, n])], aggregations => {{n: count(*)}})"),
        "SELECT _region FROM crawl((SELECT concat(repeat('x', 9000), value % 100) AS s, value / 100 AS d FROM range(2000)), [[s]],
           [feature([d, n])], aggregations => {n: count(*)})".into(),
    ];
    for sql in queries.map(|sql| sql.replacen(" FROM ", " || '' FROM ", 1)) {
        let batches = context.sql(&sql).await.unwrap().collect().await.unwrap();
        let sizes =
            Vec::from_iter(batches.iter().map(|batch| batch.column(0).to_data().get_slice_memory_size().unwrap()));
        assert!(
            sizes.iter().sum::<usize>() > 16 << 20 && sizes.iter().all(|&bytes| bytes < 10 << 20),
            "{sizes:?}: {sql}"
        );
    }
}

#[tokio::test]
async fn what_cannot_spill_names_its_setting_and_leaves_the_session_usable() {
    let disk = DiskManagerBuilder::default;
    let many_regions = "SELECT * FROM crawl(t, cube(a, b, c, x), aggregations => {n: count(*)})";
    let one_series = "SELECT * FROM crawl((SELECT 1 AS k, value FROM range(50000)), [[k]], [feature([value, n])], aggregations => {n: count(*)})";
    let one_list =
        "SELECT * FROM crawl((SELECT 1 AS k, value FROM range(90000)), [[k]], aggregations => {m: array_agg(value)})";
    let cases = [
        (disk().with_max_temp_directory_size(1000), many_regions, "max_temp_directory_size"),
        (disk().with_mode(DiskManagerMode::Disabled), many_regions, "DiskManager is disabled"),
        (disk(), one_series, "one slice is larger"),
        (disk(), one_list, "one slice is larger"),
    ];
    for (disk, sql, cause) in cases {
        let context = session(small_pool().with_disk_manager_builder(disk)).await;
        let message = error(&context, sql).await;
        assert!(message.contains(cause) && message.contains("datafusion.runtime.memory_limit"), "{message}");
        // The other partition's task ends a moment after the error.
        while context.runtime_env().memory_pool.reserved()
            + context.runtime_env().disk_manager.used_disk_space() as usize
            > 0
        {
            tokio::task::yield_now().await;
        }
        let sql = "SELECT n FROM crawl((SELECT * FROM t LIMIT 9), [[]], aggregations => {n: count(*)})";
        assert_eq!(rows(&context, sql).await, ["9"]);
    }
}

#[tokio::test]
async fn a_change_spills_its_rows_and_the_values_that_it_counts() {
    let small = session(RuntimeEnvBuilder::new().with_memory_limit(1 << 20, 1.0)).await;
    let large = session(RuntimeEnvBuilder::new()).await;
    for context in [&small, &large] {
        rows(context, CHANGE).await;
        // This leaves room for the cells that are weighed, and the rows have many more combinations than that.
        rows(context, "SET mra.threshold_divisor = 1024").await;
    }
    let table = "(SELECT *, id % 17 AS c, id % 19 AS d, 'user ' || CASE WHEN late AND a = 3 THEN id / 70 ELSE id / 2 END AS who FROM change)";
    for (dimensions, metric) in [
        ("a, b, c, d", "avg(x - 25)"),
        ("a, b", "count(DISTINCT who)"),
        ("a, b", "median(x + id / 1e6)"),
        ("a", "count(DISTINCT who) / count(DISTINCT id)"),
    ] {
        for function in ["explain_change", "root_causes"] {
            let sql = format!("SELECT * FROM {function}({table}, [{dimensions}], {metric}, late)");
            assert!(assert_same_answer(&small, &large, &sql).await > 0, "nothing spilled: {sql}");
            assert!(rows(&large, &sql).await.concat().replace(' ', "").contains("a=3"), "{sql}");
            assert_nothing_is_left(&small);
        }
    }
    for call in [
        format!(
            "explain_change({table}, [a, b, c, d], sum(x), late, unit => who, factors => {{n: count(x), mean: avg(x)}})"
        ),
        format!("explain_metric({table}, [a, b, late], avg(x), unit => who, direction => 'both')"),
    ] {
        assert!(
            assert_same_answer(&small, &large, &format!("SELECT * FROM {call}")).await > 0,
            "nothing spilled: {call}"
        );
    }
    let shares = format!("SELECT * FROM crawl({table}, cube(a, b), [contribution(count(DISTINCT who), late)])");
    assert!(assert_same_answer(&small, &large, &shares).await > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn incidents_spill_their_rows_and_refuse_series_that_do_not_fit() {
    let table = "(SELECT *, value * 7919 % 13 * CASE WHEN a = 3 AND b = 1 AND day BETWEEN 40 AND 42 THEN 0.25 ELSE 1 END AS x
        FROM (SELECT value, value % 7 AS a, value / 7 % 5 AS b, value * 31 % 20011 AS id, value / 6000 AS day FROM range(300000)))";
    let sql = format!("SELECT * FROM incidents({table}, [a, b, id], day, sum(x))");
    let (small, large) = (
        session(RuntimeEnvBuilder::new().with_memory_limit(12 << 20, 1.0)).await,
        session(RuntimeEnvBuilder::new()).await,
    );
    assert!(assert_same_answer(&small, &large, &sql).await > 0, "nothing spilled");
    assert!(matches!(&rows(&large, &sql).await[..], [only] if only.replace(' ', "").contains("a=3,b=1")));
    let many = "SELECT * FROM incidents((SELECT value % 1500 AS k, value / 1500 * 40 AS day FROM range(90000)), [k], day, count(*), every => 1)";
    let error = small.sql(many).await.unwrap().collect().await.unwrap_err().to_string();
    assert!(error.contains("the regions' series do not fit in the memory pool"), "{error}");
    assert_nothing_is_left(&small);
}

#[tokio::test]
async fn a_stored_space_is_pruned_early_under_any_limit_that_it_fits() {
    let space = "CREATE TABLE space AS SELECT * FROM create_relation_space((SELECT value % 300 AS k, value % 101 AS day FROM range(30000)),
        [[k], [k, day]], {n: count(*), s: sum(day)})";
    let sql = "SELECT * FROM crawl(space, [[k]], [trend(day, n)], [s > 5045])";
    let large = session(RuntimeEnvBuilder::new()).await;
    rows(&large, space).await;
    for (limit, is_pruned) in [(1 << 30, true), (2 << 20, false)] {
        let context = session(RuntimeEnvBuilder::new().with_memory_limit(limit, 1.0)).await;
        context.register_table("space", large.table_provider("space").await.unwrap()).unwrap();
        assert_same_answer(&context, &large, sql).await;
        assert_eq!(
            rows(&context, &format!("EXPLAIN ANALYZE {sql}")).await.concat().contains("regions_pruned"),
            is_pruned
        );
        assert_nothing_is_left(&context);
    }
}

#[tokio::test]
async fn a_change_whose_dimensions_do_not_fit_is_refused() {
    let (small, large) = (session(small_pool()).await, session(RuntimeEnvBuilder::new()).await);
    rows(&small, CHANGE).await;
    rows(&large, CHANGE).await;
    for function in ["explain_change", "root_causes"] {
        let message = error(&small, &format!("SELECT * FROM {function}(change, [a, b, id], sum(x), late)")).await;
        assert!(message.contains(function) && message.contains("memory"), "{message}");
        assert_same_answer(&small, &large, &format!("SELECT * FROM {function}(change, [a], sum(x), late)")).await;
        assert_nothing_is_left(&small);
    }
}
