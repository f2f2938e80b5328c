//! Stored values that this release cannot, or must not, open as whole.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::prelude::SessionContext;

use crate::support::*;

const SPACE: &str =
    "SELECT * FROM create_relation_space((SELECT value % 2 AS k FROM range(5)), cube(k), {n: count(*)})";

/// A session with a table `stored`, whose stamp has been through `change`.
async fn restamped(change: impl Fn(&str) -> String) -> SessionContext {
    let context = context(1);
    let batches = context.sql(SPACE).await.unwrap().collect().await.unwrap();
    let mut fields: Vec<_> = batches[0].schema().fields().iter().map(|field| field.as_ref().clone()).collect();
    fields[0].metadata_mut().values_mut().for_each(|stamp| *stamp = change(stamp));
    let schema = Arc::new(Schema::new(fields));
    let batches =
        batches.iter().map(|batch| RecordBatch::try_new(Arc::clone(&schema), batch.columns().to_vec()).unwrap());
    context.register_table("stored", context.read_batches(batches).unwrap().into_view()).unwrap();
    context
}

#[tokio::test]
async fn a_later_version_or_a_damaged_stamp_is_a_clear_error_and_the_rows_stay_readable() {
    let changes = [
        ("\"version\":1", "\"version\":2", "format version 2"),
        ("}]}", "", "damaged"),
        ("\"root\":2", "\"root\":7", "damaged"),
        ("\"values\":[\"n\"]", "\"values\":[\"m\"]", "damaged"),
        ("\"kind\":\"space\"", "\"kind\":\"cube\"", "damaged"),
    ];
    for (from, to, message) in changes {
        let context = restamped(|stamp| stamp.replace(from, to)).await;
        let error = error(&context, "SELECT * FROM relation(stored, [k])").await;
        assert!(error.contains(message), "{from}: {error}");
        assert_eq!(rows(&context, "SELECT * FROM stored").await.len(), 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_of_files_from_different_values_is_refused() {
    for format in ["parquet", "arrow"] {
        let (folder, context) = (tempfile::tempdir().unwrap(), context(1));
        let folder = folder.path().display();
        rows(&context, &format!("COPY ({SPACE}) TO '{folder}/whole.{format}'")).await;
        rows(&context, &format!("COPY ({SPACE} LIMIT 1) TO '{folder}/part.{format}'")).await;
        rows(&context, &format!("CREATE EXTERNAL TABLE mixed STORED AS {format} LOCATION '{folder}/'")).await;
        assert!(error(&context, "SELECT * FROM relation(mixed, [k])").await.contains("not written together"));
    }
}

#[tokio::test]
async fn rows_of_another_schema_are_never_read_under_the_stored_names() {
    let (context, folder) = (context(2), tempfile::tempdir().unwrap());
    let slices = |dimension: &str, measure: &str| {
        let rows = format!("(SELECT value % 2 AS {dimension} FROM range(6))");
        let space = format!("create_relation_space({rows}, [[{dimension}]], {{{measure}: count(*)}})");
        format!("SELECT * FROM represent({space}, [[{dimension}]], {{f: [{measure}]}})")
    };
    rows(&context, &format!("CREATE TABLE s AS {}", slices("a", "n"))).await;
    for other in [slices("b", "n"), slices("a", "m"), slices("b", "n") + " LIMIT 1"] {
        assert!(error(&context, &format!("INSERT INTO s {other}")).await.contains("another schema"), "{other}");
    }
    rows(&context, &format!("INSERT INTO s {} WHERE a = 1", slices("a", "n"))).await;
    assert_eq!(rows(&context, "SELECT a, n FROM flatten(s)").await, ["0|3", "1|3", "1|3"]);

    let at = folder.path().display();
    rows(&context, &format!("COPY s TO '{at}/' STORED AS parquet")).await;
    rows(&context, &format!("CREATE EXTERNAL TABLE filed STORED AS parquet LOCATION '{at}/'")).await;
    assert!(error(&context, "INSERT INTO filed SELECT * FROM s").await.contains("with COPY"));

    rows(&context, "INSERT INTO s SELECT 'b', 'b=0', 1, a, f FROM s").await;
    for call in ["flatten(s)", "slice_rows(s)", "slice_select(s, [n > 0])"] {
        assert!(error(&context, &format!("SELECT count(*) FROM {call}")).await.contains("_schema = 'b'"), "{call}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_of_cells_with_other_measures_is_refused_by_their_names() {
    for format in ["parquet", "arrow"] {
        let (folder, context) = (tempfile::tempdir().unwrap(), context(1));
        let folder = folder.path().display();
        for least in [1, 2] {
            let cells = format!("cells(range(5), [value], {{large: count(*) FILTER (WHERE value > {least})}})");
            rows(&context, &format!("COPY (SELECT * FROM {cells}) TO '{folder}/{least}.{format}'")).await;
        }
        let table = context.sql(&format!("CREATE EXTERNAL TABLE mixed STORED AS {format} LOCATION '{folder}/'")).await;
        // DataFusion itself refuses Arrow files whose metadata differ, and shows both.
        let (message, cause) = match table {
            Ok(_) => (error(&context, "SELECT * FROM crawl(mixed, [[value]])").await, "1.parquet"),
            Err(refusal) => (refusal.to_string(), "conflicting metadata"),
        };
        assert!([cause, "large", "> 1", "> 2"].iter().all(|part| message.contains(part)), "{message}");
    }
}
