//! Clusters, tables, and comparing results.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::{Float64Type, Int8Type};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::physical_plan::displayable;
use datafusion::prelude::*;
use mra_distributed::{Coordinator, Worker};
use rand::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// Returns its URL.
pub async fn serve(worker: Worker) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(worker.serve(listener));
    url
}

pub async fn workers(count: usize, context: impl Fn() -> SessionContext) -> Vec<String> {
    futures::future::join_all((0..count).map(|_| serve(Worker::new(&context())))).await
}

/// The whole answer to an HTTP/1.1 `request`, which lacks its last headers.
pub async fn http(url: &str, request: &str) -> String {
    let mut stream = TcpStream::connect(&url["http://".len()..]).await.unwrap();
    stream.write_all(format!("{request}\r\nHost: worker\r\nConnection: close\r\n\r\n").as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

pub async fn get(url: &str, path: &str) -> String {
    http(url, &format!("GET {path} HTTP/1.1")).await
}

pub async fn metric(url: &str, name: &str) -> f64 {
    let (page, start) = (get(url, "/metrics").await, format!("mra_worker_{name} "));
    page.lines().find_map(|line| line.strip_prefix(&start)).unwrap_or_else(|| panic!("{page}")).parse().unwrap()
}

pub fn local(partitions: usize) -> SessionContext {
    let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(partitions));
    datafusion_mra::install(&context);
    context
}

/// A session with the tables and functions of `local`, which sends every table of several rows to the workers.
pub async fn spread(local: &SessionContext, coordinator: &Coordinator) -> SessionContext {
    let context = SessionContext::new_with_state(local.state());
    coordinator.install(&context);
    rows(&context, "SET cluster.rows_per_task = 1").await;
    context
}

/// Registers `t`. Its dimensions are `a`, `b`, `c`, `id`, `day` and `late`, and its values `x` and `y`.
/// All have NULLs, and floats add up exactly.
pub fn add_table(context: &SessionContext, rng: &mut StdRng, rows: usize) {
    macro_rules! column {
        ($array:ty, $values:expr) => {
            Arc::new(<$array>::from_iter(
                (0..rows).map(|_| $values.choose(rng).copied().filter(|_| rng.random_bool(0.9))),
            )) as ArrayRef
        };
    }
    let ids = Vec::from_iter(0..4 * rows as i64);
    let columns = [
        ("a", column!(StringViewArray, ["", "p", "p", "p", "a rather long value"])),
        ("b", column!(DictionaryArray<Int8Type>, ["u", "u", "v"])),
        ("c", column!(Float64Array, [0.5, f64::NAN, 0.0, -0.0])),
        ("id", column!(Int64Array, ids)),
        ("day", column!(Date32Array, [0, 1, 2, 4])),
        ("late", column!(BooleanArray, [true, false])),
        ("x", column!(Int64Array, [-9, -1, 0, 2, 3, 7, 1 << 30])),
        ("y", column!(Float64Array, [-2.5, 0.25, 1.0, 4.75])),
    ];
    let batch = RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true))).unwrap();
    let partitions = vec![vec![batch.slice(0, rows / 3)], vec![batch.slice(rows / 3, rows - rows / 3)]];
    context.register_table("t", Arc::new(MemTable::try_new(batch.schema(), partitions).unwrap())).unwrap();
}

/// A session with `t`, and one that spreads it over `urls`.
pub async fn both(urls: &[String], rows: usize) -> (SessionContext, SessionContext) {
    let local = local(2);
    add_table(&local, &mut StdRng::seed_from_u64(1), rows);
    (spread(&local, &Coordinator::new(urls).unwrap()).await, local)
}

/// Rows as text, in their order, with floats rounded.
pub async fn try_rows(context: &SessionContext, sql: &str) -> Result<Vec<String>> {
    let cell = |column: &ArrayRef, row: usize| match column.as_primitive_opt::<Float64Type>() {
        Some(floats) if floats.is_valid(row) && floats.value(row).abs() < 1e-9 => "0".into(),
        Some(floats) if floats.is_valid(row) => format!("{:.6e}", floats.value(row) * (1.0 + 1e-10)),
        _ => ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL")).unwrap().value(row).to_string(),
    };
    let row =
        |batch: &RecordBatch, row| Vec::from_iter(batch.columns().iter().map(|column| cell(column, row))).join("|");
    let batches = context.sql(sql).await?.collect().await?;
    Ok(batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |at| row(batch, at))).collect())
}

pub async fn rows(context: &SessionContext, sql: &str) -> Vec<String> {
    try_rows(context, sql).await.unwrap_or_else(|error| panic!("{sql}\n{error}"))
}

pub async fn error(context: &SessionContext, sql: &str) -> String {
    try_rows(context, sql).await.expect_err(sql).strip_backtrace()
}

pub async fn plan(context: &SessionContext, sql: &str) -> String {
    let plan = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    displayable(plan.as_ref()).indent(false).to_string()
}

/// Asserts that the workers run `sql`, and give what one machine does. Returns how many rows that is.
pub async fn assert_same(spread: &SessionContext, local: &SessionContext, sql: &str) -> usize {
    assert!(
        plan(spread, sql).await.contains("DistributedExec"),
        "{:#?}",
        rows(spread, &format!("EXPLAIN {sql}")).await
    );
    let (mut found, mut expected) = (rows(spread, sql).await, rows(local, sql).await);
    if !sql.rsplit(')').next().unwrap().contains("ORDER BY") {
        found.sort();
        expected.sort();
    }
    assert_eq!(found, expected, "\n{sql}");
    found.len()
}
