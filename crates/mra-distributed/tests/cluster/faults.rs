//! Workers that are missing, are lost, stop, lack a transformation, or are left with nothing to do.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::execution::FunctionRegistry;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mra::register_transformation;
use datafusion_mra::transformations::*;
use futures::FutureExt;
use futures::channel::oneshot;
use mra_distributed::{Coordinator, Worker};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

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

/// The notices of `context` from now on.
fn notices(context: &SessionContext) -> Arc<Mutex<Vec<String>>> {
    let notices = Arc::<Mutex<Vec<String>>>::default();
    let kept = Arc::clone(&notices);
    datafusion_mra::on_notice(context, move |notice| kept.lock().push(notice.into()));
    notices
}

#[tokio::test]
async fn a_worker_that_is_down_is_named_and_is_used_once_it_is_up() {
    let urls = [serve(Worker::new(&local(2))).await, nobodys_url().await];
    let (spread, local) = both(&urls, 50).await;
    let notices = notices(&spread);
    assert_same(&spread, &local, CRAWL).await;
    let told = notices.lock().drain(..).next().unwrap();
    assert!(told.contains(&format!("{} is down", urls[1])) && told.ends_with("the 1 worker that is up"), "{told}");
    tokio::spawn(
        Worker::new(&SessionContext::new()).serve(TcpListener::bind(&urls[1]["http://".len()..]).await.unwrap()),
    );
    assert_same(&spread, &local, CRAWL).await;
    assert!(notices.lock().is_empty());
    assert!(metric(&urls[1], "tasks_total").await > 0.0);
}

#[tokio::test]
async fn with_no_worker_up_only_a_large_query_fails() {
    let url = nobodys_url().await;
    let (spread, _) = both(std::slice::from_ref(&url), 50).await;
    assert_eq!(rows(&spread, "SELECT 1").await, ["1"]);
    let error = error(&spread, CRAWL).await;
    assert!(error.contains("none is up") && error.contains(&url), "{error}");
}

/// A worker with a runtime of its own, whose end breaks its connections as a crash would.
fn mortal_worker(host: SessionContext) -> (String, Runtime) {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, runtime) = (format!("http://{}", listener.local_addr().unwrap()), Runtime::new().unwrap());
    listener.set_nonblocking(true).unwrap();
    runtime.spawn(async move { Worker::new(&host).serve(TcpListener::from_std(listener).unwrap()).await });
    (url, runtime)
}

/// `held(x)` is `x`. It counts its calls, and each waits while the flag is set.
fn held(calls: &Arc<AtomicUsize>, is_held: &Arc<AtomicBool>) -> SessionContext {
    let (calls, is_held, context) = (Arc::clone(calls), Arc::clone(is_held), local(2));
    let wait = move |values: &[ColumnarValue]| {
        calls.fetch_add(1, Ordering::Relaxed);
        while is_held.load(Ordering::Relaxed) {
            tokio::task::block_in_place(|| std::thread::sleep(Duration::from_millis(5)));
        }
        Ok(values[0].clone())
    };
    let types = vec![DataType::Int64];
    context.register_udf(create_udf("held", types, DataType::Int64, Volatility::Volatile, Arc::new(wait)));
    context
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_that_loses_a_worker_runs_again_unless_it_changes_a_table() {
    let folder = tempfile::tempdir().unwrap();
    let crawl =
        "SELECT _region, s FROM crawl((SELECT a, b, held(x) AS x FROM t), cube(a, b), aggregations => {s: sum(x)})";
    let copy = format!("COPY ({crawl}) TO '{}/out/' STORED AS CSV", folder.path().display());
    for (sql, runs_again) in [(crawl, true), (&copy, true), (&format!("INSERT INTO kept {crawl}"), false)] {
        let (calls, is_held, free) = (Arc::default(), Arc::new(true.into()), || held(&Arc::default(), &Arc::default()));
        let (doomed, runtime) = mortal_worker(held(&calls, &is_held));
        let (spread, local) = both(&[serve(Worker::new(&free())).await, doomed.clone()], 50).await;
        for context in [&spread, &local] {
            context.register_udf(free().udf("held").unwrap().as_ref().clone());
        }
        rows(&spread, "CREATE TABLE kept (region TEXT, s BIGINT)").await;
        let crash = async {
            until(|| calls.load(Ordering::Relaxed) > 0).await;
            runtime.shutdown_background();
        };
        let notices = notices(&spread);
        let (outcome, ()) = tokio::join!(try_rows(&spread, sql), crash);
        is_held.store(false, Ordering::Relaxed);
        if !runs_again {
            assert!(outcome.unwrap_err().to_string().contains(&doomed));
            continue;
        }
        let (mut found, mut expected) = (outcome.unwrap(), rows(&local, crawl).await);
        if sql == copy {
            let files = std::fs::read_dir(folder.path().join("out")).unwrap();
            let records = |path| std::fs::read_to_string(path).unwrap().lines().count() - 1;
            assert_eq!(files.map(|file| records(file.unwrap().path())).sum::<usize>(), expected.len());
            expected = vec![expected.len().to_string()];
        }
        [&mut found, &mut expected].into_iter().for_each(|rows| rows.sort());
        assert_eq!(found, expected);
        let told = notices.lock().join("\n");
        assert!(told.contains(&doomed) && told.contains("runs again"), "{told}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_that_is_told_to_stop_finishes_its_tasks_and_takes_no_more() {
    let (calls, is_held) = (Arc::default(), Arc::new(AtomicBool::new(true)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, (stop, stopped)) = (format!("http://{}", listener.local_addr().unwrap()), oneshot::channel::<()>());
    let worker = tokio::spawn(Worker::new(&held(&calls, &is_held)).serve_until(listener, stopped.map(drop)));
    let (spread, _) = both(std::slice::from_ref(&url), 50).await;
    spread.register_udf(held(&calls, &is_held).udf("held").unwrap().as_ref().clone());
    let notices = notices(&spread);
    let meanwhile = async {
        until(|| calls.load(Ordering::Relaxed) > 0).await;
        assert!(get(&url, "/health").await.starts_with("HTTP/1.1 200"));
        drop(stop);
        while !get(&url, "/health").await.starts_with("HTTP/1.1 503") {}
        assert!(metric(&url, "tasks_running").await > 0.0);
        assert!(error(&spread, CRAWL).await.contains("it is stopping"));
        is_held.store(false, Ordering::Relaxed);
    };
    let sql = "SELECT count(*) FROM t WHERE coalesce(held(x), 0) > -99";
    assert_eq!(tokio::join!(rows(&spread, sql), meanwhile).0, ["50"]);
    worker.await.unwrap().unwrap();
    assert!(notices.lock().is_empty());
}

#[tokio::test]
async fn a_long_error_arrives_whole_and_metrics_hold_none_of_it() {
    let urls = workers(2, || local(2)).await;
    let (spread, _) = both(&urls, 50).await;
    for length in [20_000, 1_000_000] {
        let sql = format!(
            "SELECT * FROM crawl(t, [[a]], aggregations => {{s: sum(CAST(repeat('secret', {length}) || x AS INT))}})"
        );
        let error = error(&spread, &sql).await;
        assert!(error.matches("secret").count() >= length && !error.contains("is down"), "{}", &error[..99]);
    }
    while metric(&urls[0], "task_failures_total").await + metric(&urls[1], "task_failures_total").await == 0.0 {}
    assert!(!get(&urls[0], "/metrics").await.contains("secret"));
}

#[tokio::test]
async fn workers_can_be_given_by_a_name() {
    let name = serve(Worker::new(&local(2))).await.replace("http://127.0.0.1", "dns://localhost");
    let (spread, local) = both(&[name], 50).await;
    assert_same(&spread, &local, CRAWL).await;
    for wrong in ["dns://localhost", "dns://localhost:1/path", "dns://:1"] {
        assert!(Coordinator::new([wrong]).unwrap_err().to_string().contains("dns://NAME:PORT"), "{wrong}");
    }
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
