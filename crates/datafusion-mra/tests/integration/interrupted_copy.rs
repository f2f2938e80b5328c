//! A `COPY` that does not finish changes no file.

use std::path::{Path, PathBuf};

use datafusion::prelude::SessionContext;

use crate::support::*;

const SPACE: &str = "SELECT * FROM create_relation_space((SELECT value AS k FROM range(3000)), [[k]], {n: count(*)})";

/// A session that writes many small batches and files, and a query that fails after most of them.
async fn writer() -> (SessionContext, String) {
    let context = context(1);
    rows(&context, "SET datafusion.execution.batch_size = 50").await;
    rows(&context, "SET datafusion.execution.soft_max_rows_per_output_file = 200").await;
    rows(&context, &format!("CREATE TABLE space AS {SPACE} ORDER BY k")).await;
    (context, "SELECT * FROM space WHERE 1 / (k - 2900) < 5".into())
}

/// How many rows a new session finds in the space at `path`.
async fn open(path: &str, format: &str) -> Result<String, String> {
    let context = context(1);
    let count = async {
        try_rows(&context, &format!("CREATE EXTERNAL TABLE v STORED AS {format} LOCATION '{path}'")).await?;
        try_rows(&context, "SELECT count(*) FROM relation(v, [k])").await
    };
    count.await.map(|rows| rows.concat()).map_err(|error| error.to_string())
}

fn files_in(folder: &Path) -> usize {
    std::fs::read_dir(folder).unwrap().count()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failing_query_leaves_a_file_as_it_was() {
    let (context, failing) = writer().await;
    for format in ["parquet", "arrow"] {
        let folder = tempfile::tempdir().unwrap();
        let path = format!("{}/a space.{format}", folder.path().display());
        error(&context, &format!("COPY ({failing}) TO '{path}'")).await;
        assert_eq!(files_in(folder.path()), 0);
        rows(&context, &format!("COPY space TO '{path}'")).await;
        error(&context, &format!("COPY ({failing}) TO '{path}'")).await;
        assert_eq!((open(&path, format).await, files_in(folder.path())), (Ok("3000".into()), 1));
    }
}

/// The paths and sizes of the files under `folder`.
fn listing(folder: &Path) -> Vec<(PathBuf, u64)> {
    let inside = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(about) if about.is_dir() => listing(&entry.path()),
        about => Vec::from_iter(about.map(|about| (entry.path(), about.len()))),
    };
    let mut found = Vec::from_iter(std::fs::read_dir(folder).unwrap().map(Result::unwrap).flat_map(inside));
    found.sort();
    found
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failing_statement_changes_no_file_however_it_writes() {
    let (context, failing) = writer().await;
    // Files of over this size are uploaded in parts.
    for buffer in [100, 10 << 20] {
        rows(&context, &format!("SET datafusion.execution.objectstore_writer_buffer_size = {buffer}")).await;
        for format in ["parquet", "arrow", "csv", "json"] {
            let folder = tempfile::tempdir().unwrap();
            let at = folder.path().display();
            rows(
                &context,
                &format!("CREATE OR REPLACE EXTERNAL TABLE log (k BIGINT) STORED AS {format} LOCATION '{at}/log/'"),
            )
            .await;
            let statements = |query: &str| {
                [
                    format!("COPY (SELECT k FROM ({query})) TO '{at}/one.{format}'"),
                    format!("EXPLAIN ANALYZE COPY (SELECT k FROM ({query})) TO '{at}/timed.{format}'"),
                    format!("COPY ({query}) TO '{at}/many/' STORED AS {format}"),
                    format!(
                        "COPY (SELECT k, k % 3 AS p FROM ({query})) TO '{at}/parts/' STORED AS {format} PARTITIONED BY (p)"
                    ),
                    format!("INSERT INTO log SELECT k FROM ({query})"),
                ]
            };
            for (good, bad) in statements("SELECT * FROM space").iter().zip(statements(&failing)) {
                let before = listing(folder.path()).len();
                rows(&context, good).await;
                let written = listing(folder.path());
                assert!(written.len() > before && error(&context, &bad).await.contains("Divide by zero"), "{bad}");
                // An upload that the writer has dropped is removed by a task.
                while listing(folder.path()).iter().any(|(path, _)| path.to_string_lossy().contains('#')) {
                    tokio::task::yield_now().await;
                }
                assert_eq!(listing(folder.path()), written, "{bad}");
            }
            assert_eq!(rows(&context, "SELECT count(*) FROM log").await, ["3000"]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_atomic_writes_a_failing_copy_is_datafusions() {
    let ((context, failing), folder) = (writer().await, tempfile::tempdir().unwrap());
    rows(&context, "SET mra.atomic_writes = false").await;
    error(&context, &format!("COPY (SELECT k FROM ({failing})) TO '{}/part.csv'", folder.path().display())).await;
    assert_eq!(files_in(folder.path()), 1);
}

/// The marker is what a process leaves that is killed between two of its files.
#[tokio::test(flavor = "multi_thread")]
async fn a_folder_with_a_marker_is_refused_until_it_is_written_again() {
    let ((context, _), folder) = (writer().await, tempfile::tempdir().unwrap());
    let (context, path) = (context.enable_url_table(), format!("{}/space/", folder.path().display()));
    let count = format!("SELECT count(*) FROM relation('{path}', [k])");
    rows(&context, &format!("COPY space TO '{path}' STORED AS parquet")).await;
    std::fs::write(format!("{path}1.mra-unfinished.parquet"), "").unwrap();
    assert!(error(&context, &count).await.contains("did not finish"));
    for kept in [3000, 10] {
        std::fs::remove_dir_all(&path).unwrap();
        rows(&context, &format!("COPY (SELECT * FROM space WHERE k < {kept}) TO '{path}' STORED AS parquet")).await;
        assert_eq!(rows(&context, &count).await, [kept.to_string()]);
    }
}

/// What is there in mid-write is also what a killed process leaves.
#[tokio::test(flavor = "multi_thread")]
async fn a_copy_does_not_open_while_it_runs_and_leaves_nothing_once_it_is_dropped() {
    let (context, _) = writer().await;
    rows(&context, "SET mra.max_regions = 1000000000000000").await;
    rows(&context, "SET datafusion.execution.objectstore_writer_buffer_size = 1000").await;
    let columns = (0..40).map(|at| format!("value AS c{at}")).collect::<Vec<_>>().join(", ");
    let endless = format!("SELECT * FROM crawl((SELECT value AS k, {columns} FROM range(100)), cube(*))");
    for format in ["parquet", "arrow"] {
        let folder = tempfile::tempdir().unwrap();
        let [file, many] =
            [format!("v.{format}"), String::new()].map(|name| format!("{}/{name}", folder.path().display()));
        let copies = [&file, &many].map(|path| {
            let (context, sql) = (context.clone(), format!("COPY ({endless}) TO '{path}' STORED AS {format}"));
            tokio::spawn(async move { rows(&context, &sql).await })
        });
        while files_in(folder.path()) < 8 {
            assert!(!copies.iter().any(|copy| copy.is_finished()));
            tokio::task::yield_now().await;
        }
        assert!(open(&many, format).await.is_err() && !Path::new(&file).exists());
        for copy in copies {
            copy.abort();
            assert!(copy.await.unwrap_err().is_cancelled());
        }
        for _ in 0..1000 {
            if files_in(folder.path()) > 0 {
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        }
        assert_eq!(listing(folder.path()), []);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_null_partition_value_reads_back_as_null() {
    let (context, folder) = (context(2), tempfile::tempdir().unwrap());
    let at = folder.path().display();
    let values = "VALUES (1, 0, 'a'), (2, NULL, 'a'), (3, 0, NULL), (4, NULL, NULL), (5, 7, 'b')";
    rows(&context, &format!("CREATE TABLE t (v INT, n INT, s TEXT) AS {values}")).await;
    rows(&context, &format!("COPY t TO '{at}/t/' STORED AS parquet PARTITIONED BY (n, s)")).await;
    assert!(folder.path().join("t/n=__HIVE_DEFAULT_PARTITION__/s=a").is_dir());
    let table = format!(
        "CREATE EXTERNAL TABLE back (v INT, n INT, s TEXT) STORED AS parquet PARTITIONED BY (n, s) LOCATION '{at}/t/'"
    );
    rows(&context, &table).await;
    assert_same(&context, "SELECT * FROM back", "SELECT * FROM t").await;
    let kept = format!(
        "COPY t TO '{at}/k/' STORED AS parquet PARTITIONED BY (n) OPTIONS (execution.keep_partition_by_columns true)"
    );
    assert!(error(&context, &kept).await.contains("partition column n is NULL"));
}
