//! A `COPY` that does not finish leaves nothing that opens as a whole space.

use std::path::Path;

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

#[tokio::test(flavor = "multi_thread")]
async fn a_failing_query_leaves_a_folder_that_is_refused() {
    let (context, failing) = writer().await;
    for format in ["parquet", "arrow"] {
        let folder = tempfile::tempdir().unwrap();
        let [whole, part] = ["whole", "part"].map(|name| format!("{}/{name}/", folder.path().display()));
        rows(&context, &format!("COPY space TO '{whole}' STORED AS {format}")).await;
        assert_eq!(open(&whole, format).await, Ok("3000".into()));
        error(&context, &format!("COPY ({failing}) TO '{part}' STORED AS {format}")).await;
        let error = open(&part, format).await.unwrap_err();
        assert!(error.contains("did not finish"), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_sees_a_folder_that_has_been_written_again() {
    let ((context, failing), folder) = (writer().await, tempfile::tempdir().unwrap());
    let (context, path) = (context.enable_url_table(), format!("{}/space/", folder.path().display()));
    let count = format!("SELECT count(*) FROM relation('{path}', [k])");
    error(&context, &format!("COPY ({failing}) TO '{path}' STORED AS parquet")).await;
    assert!(error(&context, &count).await.contains("did not finish"));
    for kept in [3000, 10] {
        std::fs::remove_dir_all(&path).unwrap();
        rows(&context, &format!("COPY (SELECT * FROM space WHERE k < {kept}) TO '{path}' STORED AS parquet")).await;
        assert_eq!(rows(&context, &count).await, [kept.to_string()]);
    }
}

/// What is there in mid-write is also what a killed process leaves.
#[tokio::test(flavor = "multi_thread")]
async fn a_copy_opens_neither_while_it_runs_nor_once_it_is_dropped() {
    let (context, _) = writer().await;
    rows(&context, "SET mra.max_regions = 1000000000000000").await;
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
        let is_refused = async || {
            let error = open(&many, format).await.unwrap_err();
            assert!(error.contains("did not finish") && !Path::new(&file).exists(), "{error}");
        };
        is_refused().await;
        for copy in copies {
            copy.abort();
            assert!(copy.await.unwrap_err().is_cancelled());
        }
        is_refused().await;
    }
}
