//! Random tables, and comparing results.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::MemTable;
use datafusion::prelude::*;
use rand::prelude::*;

pub fn context(partitions: usize) -> SessionContext {
    let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(partitions));
    datafusion_mra::install(&context);
    context
}

/// A session with a table `t` of up to 80 rows in a few partitions and batches. The dimensions are
/// `a`, `b`, `c`, `day` and `late`, and the values `x` and `y`. All have NULLs, and floats add up exactly.
/// Most sessions lower the search's thresholds, so that these few rows take the paths of large tables.
pub fn random_context(rng: &mut StdRng) -> SessionContext {
    let partitions = rng.random_range(1..4);
    let most = *[0, 3, 14, 14, 14].choose(rng).unwrap();
    let mut batch = || {
        let rows = rng.random_range(0..=most);
        macro_rules! column {
            ($array:ty, $values:expr) => {
                Arc::new(
                    (0..rows)
                        .map(|_| $values.choose(rng).copied().filter(|_| rng.random_bool(0.85)))
                        .collect::<$array>(),
                ) as ArrayRef
            };
        }
        let columns = [
            ("a", column!(StringArray, ["", "p", "p", "a rather long value"])),
            ("b", column!(Int32Array, [1, 1, 2])),
            ("c", column!(Float64Array, [0.5, f64::NAN])),
            ("day", column!(Date32Array, [0, 1, 2, 4])),
            ("late", column!(BooleanArray, [true, false])),
            ("x", column!(Int64Array, [-9, -1, 0, 2, 3, 7])),
            ("y", column!(Float64Array, [-2.5, 0.25, 1.0, 4.75])),
        ];
        RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true))).unwrap()
    };
    let batches: Vec<Vec<RecordBatch>> = (0..partitions).map(|_| vec![batch(), batch()]).collect();
    let context = context(partitions);
    let divisor = ["1", "128", "4096", "1000000"].choose(rng).unwrap();
    context.state_ref().write().config_mut().options_mut().set("mra.threshold_divisor", divisor).unwrap();
    context.register_table("t", Arc::new(MemTable::try_new(batches[0][0].schema(), batches).unwrap())).unwrap();
    context
}

/// Sorted rows as text, with floats rounded.
pub fn rows_of(batches: &[RecordBatch]) -> Vec<String> {
    let cell = |column: &ArrayRef, row: usize| match column.as_primitive_opt::<Float64Type>() {
        Some(floats) if floats.is_valid(row) => ((floats.value(row) * 1e7 + 0.01).round() / 1e7 + 0.0).to_string(),
        _ => ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL")).unwrap().value(row).to_string(),
    };
    let row = |batch: &RecordBatch, row: usize| {
        batch.columns().iter().map(|column| cell(column, row)).collect::<Vec<_>>().join("|")
    };
    let mut rows: Vec<String> =
        batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |at| row(batch, at))).collect();
    rows.sort();
    rows
}

pub async fn try_rows(context: &SessionContext, sql: &str) -> datafusion::error::Result<Vec<String>> {
    Ok(rows_of(&context.sql(sql).await?.collect().await?))
}

pub async fn rows(context: &SessionContext, sql: &str) -> Vec<String> {
    try_rows(context, sql).await.unwrap_or_else(|error| panic!("{sql}\n{error}"))
}

pub async fn error(context: &SessionContext, sql: &str) -> String {
    try_rows(context, sql).await.expect_err(sql).strip_backtrace()
}

/// Asserts that two queries give the same bag of rows, and returns how many.
pub async fn assert_same(context: &SessionContext, ours: &str, oracle: &str) -> usize {
    let found = rows(context, ours).await;
    assert_eq!(found, rows(context, oracle).await, "\n{ours}\n{oracle}");
    found.len()
}

/// A family over `a`, `b` and `c`: its spelling, and its schemas as `region_schemas` reads it.
pub fn random_family(rng: &mut StdRng) -> (&'static str, Vec<&'static str>) {
    let families: [(&str, &[&str]); 5] = [
        ("cube(a, b, c)", &["a", "b", "c", "a,b", "a,c", "b,c", "a,b,c"]),
        ("[cube(a, b, c, max_degree => 1), []]", &["", "a", "b", "c"]),
        ("rollup(a, b, c)", &["a", "a,b", "a,b,c"]),
        ("[[a, b, c], [b], []]", &["a,b,c", "b", ""]),
        ("cube(a, b) * [[c]]", &["c", "a,c", "b,c", "a,b,c"]),
    ];
    let (spelling, schemas) = families.choose(rng).unwrap();
    (spelling, schemas.to_vec())
}

/// One plain `GROUP BY` for each schema and `keys`, with `_schema`, `a`, `b`, `c` and then `columns`.
pub fn grouped(schemas: &[&str], keys: &[&str], columns: &str) -> String {
    let branch = |schema: &&str| {
        let attributes: Vec<&str> = schema.split(',').filter(|name| !name.is_empty()).collect();
        let padded = ["a", "b", "c"]
            .map(|name| if attributes.contains(&name) { name.into() } else { format!("NULL AS {name}") });
        let keys = [&attributes[..], keys].concat().join(", ");
        let group_by = if keys.is_empty() { keys } else { format!("GROUP BY {keys}") };
        format!("SELECT '{schema}' AS _schema, {}, {columns} FROM t {group_by}", padded.join(", "))
    };
    schemas.iter().map(branch).collect::<Vec<_>>().join(" UNION ALL ")
}

pub const STRATEGIES: [&str; 5] = ["exhaustive", "auto", "degree_first", "depth_first", "optimistic"];

/// Whether an error is the library's fault, and not the query's.
pub fn is_fault(error: &str) -> bool {
    ["Internal error", "bug report", "panic"].iter().any(|sign| error.contains(sign))
}

pub enum Outcome {
    Answered,
    Refused,
    /// A panic or an internal error.
    Fault(String),
}

pub async fn outcome(context: &SessionContext, sql: &str) -> Outcome {
    let (context, sql) = (context.clone(), sql.to_owned());
    match tokio::spawn(async move { context.sql(&sql).await?.collect().await }).await {
        Ok(Ok(_)) => Outcome::Answered,
        Ok(Err(error)) if is_fault(&error.to_string()) => Outcome::Fault(error.strip_backtrace()),
        Ok(Err(_)) => Outcome::Refused,
        Err(panic) => Outcome::Fault(panic.to_string()),
    }
}

/// The seeds of a random test: `usual`, or a range such as `1000..9000` in `MRA_SEEDS`.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(given) = std::env::var("MRA_SEEDS") else { return usual };
    let (first, end) = given.split_once("..").expect("MRA_SEEDS is a range");
    first.parse().unwrap()..end.parse().unwrap()
}

/// A table `change`, in which `x` rises where `a` is 3 and `late` is true. No two rows have one `id`.
pub const CHANGE: &str =
    "CREATE TABLE change AS SELECT *, 20 + id * 7919 % 13 + CASE WHEN late AND a = 3 THEN 30 ELSE 0 END AS x
    FROM (SELECT value AS id, value % 7 AS a, value / 7 % 9 AS b, value >= 15750 AS late FROM range(31500))";
