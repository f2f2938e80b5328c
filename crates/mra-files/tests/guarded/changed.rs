//! A table or view gives the right answer for a file that has been rewritten, or says that it has changed.

use crate::{context, run};

/// The answer to `query` over `t`, which is made while a file has the rows `before`, once it has the rows `after`. The same
/// must come of each format, and of a view and an external table, unless that `declares` its columns.
async fn answer(before: &str, declares: &str, after: &str, query: &str) -> String {
    let mut answers = Vec::new();
    for ending in ["parquet", "arrow"] {
        for is_view in [false, true].into_iter().filter(|is_view| !is_view || declares.is_empty()) {
            let folder = tempfile::tempdir().unwrap();
            let file = format!("'{}/sales.{ending}'", folder.path().display());
            let create = match is_view {
                true => format!("CREATE VIEW t AS SELECT * FROM {file}"),
                false => format!("CREATE EXTERNAL TABLE t {declares} STORED AS {ending} LOCATION {file}"),
            };
            let context = context();
            run(&context, &format!("COPY (SELECT {before}) TO {file}; {create}")).await.unwrap();
            // Another row keeps the two versions apart where the clock is coarse.
            let after = format!("SELECT {after} FROM range(2)");
            run(&context, &format!("COPY ({after}) TO {file}")).await.unwrap();
            answers.push(run(&context, &format!("SELECT {query} FROM t")).await.unwrap_or_else(|error| {
                assert!(error.contains(&format!("sales.{ending}' has changed")), "{error}");
                "changed".into()
            }));
        }
    }
    answers.dedup();
    answers.join(" or ")
}

#[tokio::test]
async fn a_type_that_would_lose_values_is_refused() {
    for (before, after) in [
        ("7", "2.5"),
        ("7", "'7.5'"),
        ("0.5", "9007199254740993"),
        ("true", "2"),
        ("DATE '2025-01-01'", "TIMESTAMP '2025-01-01 12:00:00'"),
        ("CAST(1 AS DECIMAL(9, 1))", "CAST(1.25 AS DECIMAL(9, 2))"),
        ("[1]", "[1.5]"),
        ("{a: 1}", "{a: 1.5}"),
    ] {
        assert_eq!(answer(&format!("{before} AS v"), "", &format!("{after} AS v"), "v").await, "changed", "{after}");
    }
    assert_eq!(answer("7 AS v", "(v BIGINT)", "2.5 AS v", "sum(v)").await, "changed");
    assert_eq!(answer("7 AS v", "", "7 AS renamed", "sum(v)").await, "changed");
}

#[tokio::test]
async fn what_can_be_read_exactly_is_read() {
    assert_eq!(answer("7 AS v", "", "CAST(3 AS INT) AS v", "sum(v)").await, "6");
    assert_eq!(answer("1 AS a, 2 AS b", "", "30 AS b, 'new' AS c, 10 AS a", "sum(a), sum(b)").await, "20,60");
    assert_eq!(answer("1 AS a, 2 AS unread", "", "4 AS a, 0.5 AS unread", "sum(a)").await, "8");
    // The table asked for this cast from the start.
    assert_eq!(answer("0.5 AS v", "(v REAL)", "0.25 AS v", "sum(v)").await, "0.5");
}

#[tokio::test]
async fn a_folder_that_another_program_changes_is_listed_again() {
    let (folder, context, other) = (tempfile::tempdir().unwrap(), context(), context());
    let path = folder.path().display();
    let copy = |rows: &str, name: &str| format!("COPY (SELECT {rows}) TO '{path}/{name}.parquet'");
    let create = format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{path}/'");
    let sql = "SELECT max(v) FROM t";
    assert_eq!(run(&context, &format!("{}; {create}; {sql}", copy("1 AS v", "a"))).await.unwrap(), "1");
    run(&other, &copy("value AS v FROM range(50)", "a")).await.unwrap();
    assert!(run(&context, sql).await.unwrap_err().contains("a.parquet' has changed"));
    assert_eq!(run(&context, sql).await.unwrap(), "49");
    let error = run(&context, &format!("{}; {sql}", copy("99.5 AS v", "b"))).await.unwrap_err();
    assert!(error.contains("b.parquet' has changed"), "{error}");
}
