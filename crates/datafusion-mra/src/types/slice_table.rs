//! The tables that a SQL query over one slice reads.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Fields, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan, TableType};

use datafusion::physical_plan::ExecutionPlan;

/// A table that differs from slice to slice, or from query to query. It has rows only while a slice query runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SliceTable {
    pub name: String,
    pub schema: SchemaRef,
    /// Whether it is the population's, and so the same for every slice.
    pub is_shared: bool,
}

impl SliceTable {
    /// The one-row table of what a predicate reads of its slice.
    pub const OPERANDS: &str = "__operands";
    /// The one-row table of a slice's attributes and bookkeeping.
    pub const REGION: &str = "__region";
    /// What the `sql` transformation calls its input.
    pub const SLICE: &str = "slice";
    pub const POPULATION: &str = "population";

    pub fn new(name: &str, fields: Fields) -> Self {
        Self { name: name.into(), schema: Arc::new(Schema::new(fields)), is_shared: false }
    }

    pub fn is_region(&self) -> bool {
        self.name == Self::REGION
    }

    /// The columns of the slices that it is made of.
    pub fn sources(&self) -> Vec<String> {
        match self.name.as_str() {
            Self::OPERANDS => Vec::new(),
            Self::REGION => self.schema.fields().iter().map(|field| field.name().clone()).collect(),
            feature => vec![feature.into()],
        }
    }

    pub fn scan(&self) -> Result<LogicalPlan> {
        LogicalPlanBuilder::scan(
            TableReference::bare(self.name.as_str()),
            provider_as_source(Arc::new(self.clone())),
            None,
        )?
        .build()
    }

    pub fn of(scan: &TableScan) -> Option<Self> {
        source_as_provider(&scan.source).ok()?.downcast_ref::<Self>().cloned()
    }

    /// Those that `plan` or its subqueries scan.
    pub fn all_in(plan: &LogicalPlan) -> Vec<Self> {
        let mut tables = Vec::new();
        // The closure never fails.
        let _ = plan.apply_with_subqueries(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                tables.extend(Self::of(scan).filter(|table| !tables.contains(table)));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        tables
    }
}

#[async_trait]
impl TableProvider for SliceTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan_err!("the feature table {} can be read only by the argument that it was named in", self.name)
    }
}
