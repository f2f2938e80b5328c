//! A session's bound on threads holds, and no query waits for ever because of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::*;
use datafusion_mra::transformations::*;
use futures::StreamExt;
use futures::future::join_all;

use crate::support::*;

/// Notes how many threads are in it at once.
#[derive(Clone, Debug, Default)]
struct Busy {
    now: Arc<AtomicUsize>,
    most: Arc<AtomicUsize>,
}

impl SliceTransformation for Busy {
    fn name(&self) -> &str {
        "busy"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::required("metric", ParameterKind::Number)]
    }

    fn bind(&self, _arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(self.clone()))
    }
}

impl SliceKernel for Busy {
    fn output(&self) -> Vec<OutputColumn> {
        vec![OutputColumn::added("one", DataType::Int64)]
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        self.most.fetch_max(self.now.fetch_add(1, SeqCst) + 1, SeqCst);
        std::thread::sleep(Duration::from_millis(5));
        self.now.fetch_sub(1, SeqCst);
        FeatureBatch::one_row_each(vec![Arc::new(Int64Array::from(vec![1; args.slices().len()]))])
    }
}

async fn session(max_threads: usize, runtime: RuntimeEnvBuilder) -> SessionContext {
    let config =
        SessionConfig::new().with_target_partitions(4).with_batch_size(64).with_sort_spill_reservation_bytes(10_000);
    let context = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
    datafusion_mra::install(&context);
    rows(&context, &format!("SET mra.max_threads = {max_threads}")).await;
    rows(
        &context,
        "CREATE TABLE t AS SELECT value % 7 AS a, value % 11 AS b, value % 13 AS c, value AS x FROM range(4000)",
    )
    .await;
    context
}

fn at_once(context: &SessionContext, sql: &str, count: usize) -> impl Future<Output = Vec<Vec<String>>> {
    let start = |_| {
        let (context, sql) = (context.clone(), sql.to_owned());
        async { tokio::spawn(async move { rows(&context, &sql).await }).await.unwrap() }
    };
    join_all((0..count).map(start))
}

#[tokio::test(flavor = "multi_thread")]
async fn many_queries_work_on_no_more_threads_than_the_session_has() {
    let (context, busy) = (session(4, RuntimeEnvBuilder::new()).await, Busy::default());
    datafusion_mra::register_transformation(&context, Arc::new(busy.clone()));
    // A top-k search runs its transformations on its own threads.
    let crawl = "crawl(t, cube(a, b, c), [busy(n), n], aggregations => {n: count(*)})";
    let [total, best] =
        [format!("SELECT sum(one) FROM {crawl}"), format!("SELECT n, one FROM {crawl} ORDER BY n DESC LIMIT 1")];
    let (totals, bests) = tokio::join!(at_once(&context, &total, 10), at_once(&context, &best, 10));
    assert_eq!((totals.concat(), bests.concat()), (vec!["1343".to_owned(); 10], vec!["572|1".to_owned(); 10]));
    assert!((2..=4).contains(&busy.most.load(SeqCst)), "{busy:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_whose_reader_waits_leaves_its_threads_to_others() {
    let context = session(2, RuntimeEnvBuilder::new()).await;
    let crawl = "crawl(t, cube(a, b, c), aggregations => {n: count(*)})";
    let mut unread = context.sql(&format!("SELECT n FROM {crawl}")).await.unwrap().execute_stream().await.unwrap();
    let first = unread.next().await.unwrap().unwrap().num_rows();
    let nested = format!(
        "crawl((SELECT n FROM {crawl}), [[n]], [sql([m], (SELECT count(*) AS k FROM crawl(slice, [[m]])))], aggregations => {{m: count(*)}})"
    );
    let joined = format!(
        "SELECT count(*) FROM {crawl} l JOIN {crawl} r USING (_region) WHERE l.n IN (SELECT n FROM {nested} WHERE k = 1)"
    );
    assert_eq!(rows(&context, &joined).await, ["1343"]);
    assert_eq!(
        first + unread.map(|batch| batch.unwrap().num_rows()).collect::<Vec<_>>().await.iter().sum::<usize>(),
        1343
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_that_each_fit_alone_all_succeed_at_once() {
    let context = session(0, RuntimeEnvBuilder::new().with_memory_limit(3 << 20, 1.0)).await;
    for sql in [
        "SELECT count(*), sum(s) FROM crawl(t, [cube(a, b), []], [feature([c, s])], aggregations => {s: sum(x)})",
        // The population's series needs over a quarter of the pool.
        "SELECT count(*), sum(s) FROM crawl(t, [[a], []], [feature([x, s])], aggregations => {s: sum(c)})",
        "SELECT count(*), sum(effect) FROM explain_change(t, [a, b], sum(x), c > 5)",
    ] {
        let alone = rows(&context, sql).await;
        assert_eq!(at_once(&context, sql, 20).await, vec![alone; 20]);
    }
}
