//! An argument that is a SQL query.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Fields};
use datafusion::common::{Column, Result, exec_err};
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::{FeatureBatch, Input, KernelArgs, OutputColumn};

use crate::types::SliceTable;

/// A query over `slice` and `population`, two tables with the columns of the call's `feature`, and `slice_region`.
#[derive(Clone, Debug)]
pub struct FeatureQuery {
    pub(crate) plan: LogicalPlan,
    pub(crate) fields: Fields,
    pub(crate) inputs: Vec<Input>,
    /// Set once the whole query is about to run.
    pub(crate) prepared: Option<Arc<dyn PreparedQuery>>,
}

/// A [`FeatureQuery`] that has been planned.
pub(crate) trait PreparedQuery: std::fmt::Debug + Send + Sync {
    /// Each slice's result, as the columns `output`. `slice` and `population` have `inputs` as their columns.
    fn run_for_kernel(&self, args: &KernelArgs, inputs: &[Input], output: &Fields) -> Result<FeatureBatch>;
}

impl PartialEq for FeatureQuery {
    fn eq(&self, other: &Self) -> bool {
        (&self.plan, &self.inputs) == (&other.plan, &other.inputs)
    }
}

impl Eq for FeatureQuery {}

impl Hash for FeatureQuery {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.plan.hash(state);
    }
}

impl FeatureQuery {
    /// The query's columns. One that has an input's name does not count as added.
    pub fn output(&self) -> Vec<OutputColumn> {
        let column = |(field, column): (&FieldRef, Column)| match self
            .inputs
            .iter()
            .find(|input| input.name() == field.name())
        {
            Some(input) if is_handed_on(&self.plan, &column) && input.field().data_type() == field.data_type() => {
                OutputColumn::kept(input)
            }
            namesake => OutputColumn {
                is_added: namesake.is_none(),
                ..OutputColumn::added(field.name(), field.data_type().clone())
            },
        };
        self.fields.iter().zip(self.plan.schema().columns()).map(column).collect()
    }

    /// Whether the query names `population`.
    pub fn reads_population(&self) -> bool {
        SliceTable::all_in(&self.plan).iter().any(|table| table.is_shared)
    }

    /// Each slice's result.
    pub fn run(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        match &self.prepared {
            Some(prepared) => prepared.run_for_kernel(args, &self.inputs, &self.fields),
            None => exec_err!("a query can run only inside SliceKernel::evaluate"),
        }
    }
}

/// Whether a column of `plan` holds the slice's own values of that name, each row at most once.
fn is_handed_on(plan: &LogicalPlan, column: &Column) -> bool {
    let below = |input: &LogicalPlan| {
        input
            .schema()
            .qualified_field_with_unqualified_name(&column.name)
            .is_ok_and(|column| is_handed_on(input, &column.into()))
    };
    match plan {
        LogicalPlan::TableScan(scan) => SliceTable::of(scan).is_some_and(|table| table.name == SliceTable::SLICE),
        LogicalPlan::Projection(projection) => {
            let source = projection
                .schema
                .maybe_index_of_column(column)
                .map(|position| projection.expr[position].clone().unalias());
            matches!(source, Some(Expr::Column(source)) if source.name == column.name && is_handed_on(&projection.input, &source))
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Window(_) => plan.inputs().into_iter().all(below),
        _ => false,
    }
}
