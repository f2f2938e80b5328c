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
