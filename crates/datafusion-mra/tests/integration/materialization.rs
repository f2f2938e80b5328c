//! How often a space's table is scanned, and how much of it.

use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::TableType;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream};
use datafusion::prelude::*;

use crate::support::*;

/// A table that notes the columns of each scan that is run, and not merely planned.
#[derive(Clone, Debug)]
struct Watched {
    rows: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    columns: String,
    scans: Arc<Mutex<Vec<String>>>,
}

#[async_trait::async_trait]
impl TableProvider for Watched {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = projection
            .into_iter()
            .flatten()
            .map(|&column| self.schema.field(column).name().as_str())
            .collect::<Vec<_>>()
            .join(" ");
        let partition = Arc::new(Self { columns, ..self.clone() });
        Ok(Arc::new(StreamingTableExec::try_new(
            Arc::clone(&self.schema),
            vec![partition],
            projection,
            [],
            false,
            None,
        )?))
    }
}

impl PartitionStream for Watched {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.scans.lock().unwrap().push(self.columns.clone());
        self.rows.execute(0, context).unwrap()
    }
}

/// A session with the view `space`, and a function that gives the scans since it was last called.
async fn watched(materialization: &str) -> (SessionContext, impl Fn() -> Vec<String>) {
    let context = context(2);
    let values = context
        .sql("SELECT * FROM (VALUES ('p', 1, 2, 3), ('p', 2, 4, 5), ('q', 1, 6, 7)) t(a, b, x, y)")
        .await
        .unwrap();
    let (plan, scans) = (values.create_physical_plan().await.unwrap(), Arc::<Mutex<Vec<String>>>::default());
    let table = Watched { schema: plan.schema(), rows: plan, columns: String::new(), scans: Arc::clone(&scans) };
    context.register_table("t", Arc::new(table)).unwrap();
    let space =
        format!("create_relation_space(t, cube(a, b), {{x: sum(x), y: sum(y)}}, materialization => {materialization})");
    rows(&context, &format!("CREATE VIEW space AS SELECT * FROM {space}")).await;
    (context, move || std::mem::take(&mut *scans.lock().unwrap()))
}

#[tokio::test]
async fn a_lazy_space_computes_what_is_read_each_time() {
    let (context, scans) = watched("false").await;
    assert!(scans().is_empty());
    assert_eq!(rows(&context, "SELECT a, x FROM relation(space, [a])").await, ["p|6", "q|6"]);
    assert_eq!(scans(), ["a x"]);
    assert_eq!(
        rows(&context, "SELECT count(*) FROM crawl(space, cube(a, b), [frequent_itemset(y)], [support > 0.4])").await,
        ["4"]
    );
    assert_eq!(scans(), ["a b y"]);
}

#[tokio::test]
async fn a_materialized_space_is_computed_once_and_goes_with_its_view() {
    let (context, scans) = watched("true").await;
    assert!(scans().is_empty());
    assert_eq!(rows(&context, "SELECT a, x FROM relation(space, [a])").await, ["p|6", "q|6"]);
    assert_eq!(rows(&context, "SELECT count(*) FROM space l, space r").await, ["64"]);
    assert_eq!(
        rows(&context, "SELECT a, contribution FROM crawl(space, [[a]], [contribution(y, b = 2)])").await,
        ["p|2", "q|-7"]
    );
    assert_eq!(scans(), ["a b x y"]);
    assert!(context.runtime_env().memory_pool.reserved() > 0);
    rows(&context, "DROP VIEW space").await;
    assert_eq!(context.runtime_env().memory_pool.reserved(), 0);
}

#[tokio::test]
async fn only_the_listed_relations_are_kept() {
    let (context, scans) = watched("[[a]]").await;
    for _ in 0..2 {
        assert_eq!(rows(&context, "SELECT y FROM relation(space, [a])").await, ["7", "8"]);
        assert_eq!(rows(&context, "SELECT y FROM relation(space, [b])").await, ["10", "5"]);
    }
    assert_eq!(rows(&context, "SELECT count(*), sum(x) FROM space").await, ["8|48"]);
    assert_eq!(scans(), ["a x y", "b y", "b y", "a b x"]);
}

#[tokio::test]
async fn result_db_reads_its_input_once_in_each_query() {
    let (context, scans) = watched("false").await;
    let query = "(SELECT * FROM a_x_y p, a_b_x_y q WHERE p.a = q.a AND q.b = 2)";
    rows(&context, &format!("CREATE VIEW kept AS SELECT * FROM slice_internal_select(space, query => {query})")).await;
    for _ in 0..2 {
        assert_eq!(rows(&context, "SELECT count(*) FROM kept").await, ["5"]);
        assert_eq!(scans(), ["a b x y"]);
    }
    assert_eq!(context.runtime_env().memory_pool.reserved(), 0);
}
