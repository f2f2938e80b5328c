//! Runs [`RootCauses`].

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use itertools::Itertools;
use mra_explain::Cause;

use super::batch::assemble;
use super::change::explained;
use super::region_columns::RegionColumns;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, Operation, RootCauses};

#[derive(Clone, Debug)]
pub(crate) struct RootCausesExec {
    pub base: Base,
    pub node: RootCauses,
}

impl UnaryExec for RootCausesExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        explained(
            "root_causes",
            self.node.change.clone(),
            self.node.change.dimensions.clone(),
            run,
            move |change, run| {
                let causes = change.root_causes(self.node.max_causes)?;
                Ok(self.batch(&causes, &change.rows.values, &run.schema))
            },
        )
    }
}

impl RootCausesExec {
    fn batch(&self, causes: &[Cause], values: &[ArrayRef], schema: &SchemaRef) -> Result<RecordBatch> {
        let regions = causes.iter().map(|cause| &cause.region).collect_vec();
        let columns = RegionColumns::new(&self.node.regions.attributes, &regions, values)?;
        assemble(schema, causes.len(), |field| match field.name().as_str() {
            RootCauses::RANK => Ok(Arc::new(Int64Array::from_iter_values(1..=causes.len() as i64))),
            name => {
                let figure = RootCauses::VALUES.iter().position(|known| *known == name);
                columns.or_figures(name, causes.iter().filter_map(|cause| Some(cause.figures[figure?])))
            }
        })
    }
}
