//! A test by unit gives the same answer when a constant is added to every value.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::*;

use crate::support::*;

/// Units of unequal sizes, which have rows in several regions. The values stay exact when a level is added.
const TABLE: &str =
    "CREATE TABLE t AS SELECT value * value % 401 AS u, value % 3 AS k, value % 2 AS j, 1 + value % 4 AS w,
    value * 7919 % 211 / 64.0 AS x, value * 7919 % 211 / 128.0 + value * 31 % 101 / 32.0 AS earlier FROM range(6000)";

fn spills(plan: &dyn ExecutionPlan) -> usize {
    let here = plan.metrics().and_then(|metrics| metrics.spill_count()).unwrap_or(0);
    here + plan.children().into_iter().map(|child| spills(child.as_ref())).sum::<usize>()
}

/// A result's numbers, a column after another, and how many files were spilled for it.
async fn numbers(context: &SessionContext, sql: &str) -> (Vec<f64>, usize) {
    let plan = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    let batches = collect(plan.clone(), context.task_ctx()).await.unwrap_or_else(|error| panic!("{sql}\n{error}"));
    let column = |at: usize| batches.iter().flat_map(move |batch| batch.column(at).as_primitive::<Float64Type>());
    (
        (0..plan.schema().fields().len()).flat_map(column).map(|number| number.expect(sql)).collect(),
        spills(plan.as_ref()),
    )
}

fn assert_near(found: &[f64], expected: &[f64], sql: &str) {
    let is_near = found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-4);
    assert!(is_near && found.len() == expected.len() && !found.is_empty(), "{sql}\n{found:?}\n{expected:?}");
}

#[tokio::test]
async fn every_statistic_of_units_ignores_the_level_in_memory_and_on_disk() {
    let config = SessionConfig::new().with_target_partitions(2).with_batch_size(128);
    let pool = RuntimeEnvBuilder::new().with_memory_limit(400_000, 1.0).build_arc().unwrap();
    let small = SessionContext::new_with_config_rt(config.with_sort_spill_reservation_bytes(30_000), pool);
    datafusion_mra::install(&small);
    let (large, mut spilled) = (context(2), 0);
    rows(&small, TABLE).await;
    rows(&large, TABLE).await;
    let details = "difference, lower, upper, p_value, interaction_p_value";
    for (columns, call) in [
        (details, "ab_test(avg(x), u % 2 = 0, unit => u, details => true)"),
        (details, "ab_test(avg(x), u % 2 = 0, unit => u, covariate => avg(earlier), details => true)"),
        (details, "ab_test(sum(weighted) / sum(w), u % 2 = 0, unit => u, details => true)"),
        ("difference, p_value", "ab_test(avg(x), u % 9 = 0, covariate => avg(earlier) FILTER (WHERE w > 1))"),
        ("divergence, effect_size, p_value", "divergence(avg(x), unit => u)"),
    ] {
        let sql = |level: f64| {
            let moved = format!("x + {level:e} AS x, earlier + {level:e} AS earlier, x + {level:e} * w AS weighted");
            format!(
                "SELECT {columns} FROM crawl((SELECT u, k, j, w, {moved} FROM t), cube(k, j), [{call}]) ORDER BY _region"
            )
        };
        let expected = numbers(&large, &sql(0.0)).await.0;
        for (context, level) in [(&large, 1e5), (&large, -1e9), (&small, 1e8)] {
            let (found, files) = numbers(context, &sql(level)).await;
            assert_near(&found, &expected, &sql(level));
            spilled += files;
        }
    }
    assert!(spilled > 0);
}

#[tokio::test]
async fn regions_at_different_levels_each_agree_with_the_delta_method() {
    let context = context(2);
    rows(&context, TABLE).await;
    // Each side's squared standard error, from its units' residuals near zero.
    let by_definition = "WITH units AS (SELECT k, u % 2 AS side, sum(x) AS x, count(*) AS n FROM t GROUP BY k, u),
        means AS (SELECT k, side, sum(x) / sum(n) AS mean FROM units GROUP BY k, side),
        sides AS (SELECT k, side, mean, var(x - mean * n) / avg(n) / avg(n) / count(*) AS variance
                  FROM units JOIN means USING (k, side) GROUP BY k, side, mean)
        SELECT sum(mean * (1 - 2 * side)), sqrt(sum(variance)) FROM sides GROUP BY k ORDER BY k";
    // At this level and about 200 degrees of freedom, the margin is 1.0025 standard errors.
    let sql = "SELECT difference, (upper - difference) / 1.0025
        FROM crawl((SELECT u, k, x + power(1e5, k) AS x FROM t), [[k]],
            [ab_test(avg(x), u % 2 = 0, unit => u, method => 'welch', level => 0.682689)]) ORDER BY k";
    assert_near(&numbers(&context, sql).await.0, &numbers(&context, by_definition).await.0, sql);
}

#[tokio::test]
async fn equal_values_have_no_spread_however_large_their_units() {
    let (context, table) =
        (context(2), "(SELECT value * value % 17 AS u, value % 3 AS k, 9.99 AS x FROM range(90000))");
    for call in ["ab_test(avg(x), u % 2 = 0, unit => u)", "divergence(avg(x), unit => u)"] {
        let sql = format!("SELECT DISTINCT p_value, skip_reason FROM crawl({table}, [[k]], [{call}])");
        assert_eq!(rows(&context, &sql).await, ["NULL|no variation"], "{call}");
    }
}
