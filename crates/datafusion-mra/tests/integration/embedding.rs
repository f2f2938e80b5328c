//! MRA inside a host's session.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::*;
use datafusion_mra::SessionStateBuilderExt;
use datafusion_mra::transformations::*;

use crate::support::*;

const TABLE: &str = "CREATE TABLE t (k TEXT, day INT, v INT) AS VALUES ('a', 1, 1), ('a', 2, 2), ('b', 1, 4)";

async fn crawls_a_file_by_its_path() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.parquet").display().to_string();
    let context = context(2).enable_url_table();
    rows(&context, TABLE).await;
    rows(&context, &format!("COPY t TO '{path}'")).await;
    assert_eq!(
        rows(&context, &format!("SELECT k, v FROM crawl('{path}', [[k]], aggregations => {{v: sum(v)}})")).await,
        ["a|3", "b|4"]
    );
}

#[tokio::test(flavor = "current_thread")]
async fn an_async_look_up_works_on_the_current_thread_runtime() {
    crawls_a_file_by_its_path().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_async_look_up_works_on_a_runtimes_only_worker() {
    tokio::spawn(crawls_a_file_by_its_path()).await.unwrap();
}

#[tokio::test]
async fn a_hosts_own_function_named_cells_keeps_working() {
    let context = context(1);
    context.register_udtf("cells", Arc::clone(context.state().table_functions()["range"].function()));
    assert_eq!(rows(&context, "SELECT * FROM cells(2)").await, ["0", "1"]);
}

#[tokio::test]
async fn installing_keeps_the_session_and_can_be_repeated() {
    let context =
        SessionContext::new_with_state(SessionStateBuilder::new_with_default_features().with_mra().with_mra().build());
    let plain = SessionContext::new();
    for context in [context, plain] {
        rows(&context, TABLE).await;
        datafusion_mra::install(&context);
        assert_eq!(rows(&context, "SELECT count(*) FROM crawl(t, cube(k, day))").await, ["7"]);
    }
}

#[tokio::test]
async fn a_copied_config_brings_its_settings_and_transformations_and_still_needs_installing() {
    let first = context(1);
    datafusion_mra::register_transformation(&first, Arc::new(Length(String::new())));
    rows(&first, "SET mra.max_regions = 4").await;
    let second = SessionContext::new_with_config(first.copied_config().with_create_default_catalog_and_schema(true));
    datafusion_mra::install(&second);
    rows(&second, TABLE).await;
    assert_eq!(rows(&second, "SELECT k, length FROM crawl(t, [[k]], [length(day)])").await, ["a|2", "b|1"]);
    assert!(error(&second, "SELECT * FROM crawl(t, cube(k, day))").await.contains("mra.max_regions"));
}

#[tokio::test]
async fn a_physical_plan_can_run_twice() {
    let context = context(1);
    rows(&context, TABLE).await;
    let plan = context.sql("SELECT k FROM crawl(t, [[k]])").await.unwrap().create_physical_plan().await.unwrap();
    for _ in 0..2 {
        let plan = datafusion::physical_plan::execution_plan::reset_plan_states(Arc::clone(&plan)).unwrap();
        assert_eq!(rows_of(&datafusion::physical_plan::collect(plan, context.task_ctx()).await.unwrap()), ["a", "b"]);
    }
}

/// Counts each slice's rows, or misbehaves as its argument says.
#[derive(Debug)]
struct Length(String);

impl SliceTransformation for Length {
    fn name(&self) -> &str {
        "length"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("time", ParameterKind::Dimension),
            Parameter::optional("fault", ParameterKind::Constant),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        assert!(arguments.text("fault")? != Some("bind"), "too soon");
        Ok(Box::new(Self(arguments.text("fault")?.unwrap_or_default().into())))
    }
}

impl SliceKernel for Length {
    fn output(&self) -> Vec<OutputColumn> {
        vec![OutputColumn::added("length", if self.0 == "type" { DataType::Utf8 } else { DataType::Int64 })]
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        assert!(self.0 != "panic", "as asked");
        let lengths = args.slices().ranges().map(|rows| rows.len() as i64).skip(usize::from(self.0 == "count"));
        FeatureBatch::one_row_each(vec![Arc::new(Int64Array::from_iter_values(lengths)) as ArrayRef])
    }
}

#[tokio::test]
async fn a_hosts_transformation_is_called_by_name_and_its_faults_are_errors() {
    let context = SessionContext::new();
    assert!(datafusion_mra::register_transformation(&context, Arc::new(Length(String::new()))).is_none());
    rows(&context, TABLE).await;
    let query = |fault: &str| format!("SELECT k, length FROM crawl(t, [[k]], [length(day, '{fault}')])");
    assert_eq!(rows(&context, &query("")).await, ["a|2", "b|1"]);
    for (fault, message) in [
        ("panic", "length: it stopped with a panic: as asked"),
        ("bind", "length: it stopped with a panic: too soon"),
        ("type", "length: it declared the columns [Utf8]"),
        ("count", "length: it made"),
    ] {
        let error = error(&context, &query(fault)).await;
        assert!(error.contains(message), "{error}");
    }
}
