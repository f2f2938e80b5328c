//! Installing MRA leaves a host's own planner, functions and plans as they were, or has a switch.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::{DFSchemaRef, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Extension, LogicalPlan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::*;
use datafusion_mra::{MraOptions, Strategy};

use crate::support::*;

/// A host's node, which gives the rows of its input.
#[derive(Debug, PartialEq, Eq, PartialOrd, Hash)]
struct Audit(LogicalPlan);

impl UserDefinedLogicalNodeCore for Audit {
    fn name(&self) -> &str {
        "Audit"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.0]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.0.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Audit")
    }

    fn with_exprs_and_inputs(&self, _exprs: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self(inputs.remove(0)))
    }
}

fn audited(frame: DataFrame) -> DataFrame {
    let (state, plan) = frame.into_parts();
    DataFrame::new(state, LogicalPlan::Extension(Extension { node: Arc::new(Audit(plan)) }))
}

/// It knows `Audit`, and nothing of MRA.
#[derive(Debug)]
struct HostPlanner;

#[async_trait]
impl QueryPlanner for HostPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Self)]).create_physical_plan(plan, session).await
    }
}

#[async_trait]
impl ExtensionPlanner for HostPlanner {
    async fn plan_extension(
        &self,
        _planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _logical_inputs: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        _session: &dyn Session,
        _context: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        Ok(node.as_any().is::<Audit>().then(|| Arc::clone(&inputs[0])))
    }
}

#[tokio::test]
async fn a_hosts_planner_plans_its_nodes_above_and_below_a_call() {
    let state =
        SessionStateBuilder::new_with_default_features().with_config(SessionConfig::new().with_target_partitions(3));
    let (host, plain) =
        (SessionContext::new_with_state(state.with_query_planner(Arc::new(HostPlanner)).build()), context(3));
    datafusion_mra::install(&host);
    rows(&plain, CHANGE).await;
    let table = host.read_table(plain.table_provider("change").await.unwrap()).unwrap();
    host.register_table("change", audited(table).into_view()).unwrap();
    let space = "create_relation_space(change, cube(a, b), {n: count(*), x: sum(x)})";
    for sql in [
        "SELECT count(*) FROM change".into(),
        "SELECT * FROM crawl(change, cube(a, b), aggregations => {n: count(*), m: median(x)}, predicates => [n > 600])".into(),
        "SELECT _region, s FROM crawl(change, cube(a, b), aggregations => {s: sum(x)}) ORDER BY s DESC, _region LIMIT 3".into(),
        "SELECT * FROM explain_change(change, [a, b], avg(x), late)".into(),
        "SELECT (SELECT max(n) FROM crawl(change, [[a]], aggregations => {n: count(*)}))".into(),
        "SELECT a FROM crawl((SELECT * FROM change WHERE x > (SELECT avg(x) FROM change)), [[a]]) WHERE a > (SELECT 2)".into(),
        format!("SELECT * FROM flatten(slice_select(represent({space}, [[a]], {{f: [b, x]}}), [(SELECT max(x) FROM f) > 0]))"),
        format!("WITH s AS (SELECT * FROM {space}) SELECT l.n, r.n FROM relation(s, [a]) l JOIN relation(s, [b]) r ON l.a = r.b"),
    ] {
        let sql: String = sql;
        let found = rows_of(&audited(host.sql(&sql).await.unwrap()).collect().await.unwrap());
        assert!(!found.is_empty() && found == rows(&plain, &sql).await, "{sql}");
    }
    let plan = rows(&host, "EXPLAIN SELECT * FROM crawl(change, [[a]])").await.concat();
    assert!(plan.contains("CrawlExec"), "{plan}");
}

#[tokio::test]
async fn with_its_switches_off_a_plain_query_has_datafusions_plan() {
    let (folder, config) = (tempfile::tempdir().unwrap(), SessionConfig::new().with_target_partitions(2));
    let file = folder.path().join("t.parquet").display().to_string();
    let mut options = MraOptions::default();
    (options.trust_float_ranges, options.trust_partial_statistics, options.strategy) =
        (true, true, Strategy::DepthFirst);
    let [stock, guest, strict] =
        [config.clone(), config.clone().with_option_extension(options), config].map(SessionContext::new_with_config);
    [&guest, &strict].into_iter().for_each(datafusion_mra::install);
    rows(&stock, &format!("COPY (SELECT value AS k, value / 2.0 AS x FROM range(100)) TO '{file}'")).await;
    for context in [&stock, &guest, &strict] {
        context.register_parquet("t", &file, ParquetReadOptions::default()).await.unwrap();
    }
    for sql in ["EXPLAIN SELECT k FROM t WHERE x > 70", "EXPLAIN SELECT max(x) FROM t"] {
        assert_eq!(rows(&guest, sql).await, rows(&stock, sql).await);
        assert_ne!(rows(&strict, sql).await, rows(&stock, sql).await);
    }
    let on_integers = "EXPLAIN SELECT max(k) FROM t WHERE k > 70";
    assert_eq!(rows(&strict, on_integers).await, rows(&stock, on_integers).await);
}

#[tokio::test]
async fn a_hosts_function_keeps_its_name() {
    let context = SessionContext::new();
    context.register_udaf(count_udaf().as_ref().clone().with_aliases(["sparkline"]));
    datafusion_mra::install(&context);
    let frame = context.sql("SELECT sparkline(value) FROM range(3)").await.unwrap();
    assert_eq!(frame.schema().field(0).data_type(), &DataType::Int64);
}
