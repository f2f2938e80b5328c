//! Workers that are missing, lack a transformation, or are left with nothing to do.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{Volatility, create_udf};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mra::register_transformation;
use datafusion_mra::transformations::*;
use mra_distributed::Worker;
use tokio::net::TcpListener;

use crate::support::*;

pub const CRAWL: &str = "SELECT * FROM crawl(t, cube(a, b), aggregations => {n: count(*)})";

/// An address that was this test's a moment ago.
pub async fn nobodys_url() -> String {
    format!("http://{}", TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap())
}

async fn until(is_so: impl Fn() -> bool) {
    let wait = async {
        while !is_so() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never happened");
}

/// `constant(metric, value)` gives every slice that value. A negative one never ends.
#[derive(Clone, Debug, Default)]
struct Constant {
    value: i64,
    running: Arc<AtomicUsize>,
}

impl SliceTransformation for Constant {
    fn name(&self) -> &str {
        "constant"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("metric", ParameterKind::Number),
            Parameter::required("value", ParameterKind::Constant),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Self { value: arguments.integer("value")?.unwrap_or(0), ..self.clone() }))
    }
}

impl SliceKernel for Constant {
    fn output(&self) -> Vec<OutputColumn> {
        vec![OutputColumn::added("constant", DataType::Int64)]
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        self.running.fetch_add(1, Ordering::Relaxed);
        while self.value < 0 && args.check_cancelled().is_ok() {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.running.fetch_sub(1, Ordering::Relaxed);
        FeatureBatch::one_row_each(vec![Arc::new(Int64Array::from(vec![self.value; args.slices().len()]))])
    }
}

fn constant_of(value: i64) -> String {
    format!(
        "SELECT _degree, sum(constant) FROM crawl(t, cube(a, b), [constant(n, {value})], aggregations => {{n: count(*)}}) GROUP BY _degree"
    )
}

#[tokio::test]
async fn a_worker_that_is_down_is_named_and_is_used_once_it_is_up() {
    let urls = [serve(Worker::new(&local(2))).await, nobodys_url().await];
    let (spread, local) = both(&urls, 50).await;
    let error = error(&spread, CRAWL).await;
    assert!(error.contains(&format!("{} is down", urls[1])), "{error}");
    tokio::spawn(
        Worker::new(&SessionContext::new()).serve(TcpListener::bind(&urls[1]["http://".len()..]).await.unwrap()),
    );
    assert_same(&spread, &local, CRAWL).await;
}

#[tokio::test]
async fn a_transformation_travels_by_name_and_a_worker_that_lacks_it_says_so() {
    let hosts = [local(2), local(2)];
    let urls = [serve(Worker::new(&hosts[0])).await, serve(Worker::new(&hosts[1])).await];
    let (spread, local) = both(&urls, 50).await;
    for context in [&local, &hosts[0]] {
        register_transformation(context, Arc::new(Constant::default()));
    }
    let error = error(&spread, &constant_of(7)).await;
    assert!(error.contains(&urls[1]) && error.contains("no transformation named constant"), "{error}");
    register_transformation(&hosts[1], Arc::new(Constant::default()));
    assert_eq!(assert_same(&spread, &local, &constant_of(7)).await, 2);
}

#[tokio::test]
async fn a_panic_on_a_worker_is_an_error_and_not_a_short_result() {
    let host = || {
        let context = local(1);
        context.register_udf(create_udf(
            "broken",
            vec![DataType::Int64],
            DataType::Int64,
            Volatility::Volatile,
            Arc::new(|_| panic!("on purpose")),
        ));
        context
    };
    let (spread, _) = both(&workers(2, host).await, 50).await;
    spread.register_udf(host().state().scalar_functions()["broken"].as_ref().clone());
    for sql in ["SELECT broken(x) FROM t", "SELECT * FROM crawl(t, [[a]], aggregations => {n: sum(broken(x))})"] {
        let error = error(&spread, sql).await;
        assert!(error.contains("on the worker at") && error.contains("panic"), "{error}");
    }
}

#[tokio::test]
async fn cancelling_stops_the_workers_and_frees_their_memory() {
    let (constant, runtime) =
        (Constant::default(), RuntimeEnvBuilder::new().with_memory_limit(1 << 30, 1.0).build_arc().unwrap());
    let host = || {
        let context = SessionContext::new_with_config_rt(SessionConfig::new(), Arc::clone(&runtime));
        register_transformation(&context, Arc::new(constant.clone()));
        context
    };
    let (spread, local) = both(&workers(2, host).await, 50).await;
    register_transformation(&local, Arc::new(Constant::default()));
    let (running, endless) = (|| constant.running.load(Ordering::Relaxed), constant_of(-1));
    tokio::select! {
        _ = rows(&spread, &endless) => panic!("it ended"),
        () = until(|| running() >= 2) => {}
    }
    until(|| running() == 0 && runtime.memory_pool.reserved() == 0).await;
    assert_same(&spread, &local, &constant_of(1)).await;
}

/// Run it with `cargo test --test cluster -- --ignored`.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "it takes eleven minutes"]
async fn a_task_can_wait_for_longer_than_a_worker_remembers_it() {
    let slow = create_udf(
        "slow",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Volatile,
        Arc::new(|values| {
            tokio::task::block_in_place(|| std::thread::sleep(Duration::from_secs(660)));
            Ok(values[0].clone())
        }),
    );
    let with_slow = || {
        let context = local(2);
        context.register_udf(slow.clone());
        context
    };
    let (spread, _) = both(&workers(2, with_slow).await, 100).await;
    spread.register_udf(slow.clone());
    // The crawl is not asked for until the other side of the join is complete.
    let sql = format!("SELECT count(*) FROM (SELECT slow(count(x)) AS k FROM t) JOIN ({CRAWL}) ON k + n > 0");
    assert!(plan(&spread, &sql).await.starts_with("DistributedExec"));
    assert_ne!(rows(&spread, &sql).await, ["0"]);
}
