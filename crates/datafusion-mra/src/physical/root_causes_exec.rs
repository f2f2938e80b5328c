//! Runs [`RootCauses`].

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::{RowSchemas, take_or_null};
use mra_explain::Cause;

use super::batch::assemble;
use super::change::explained;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, Operation, RootCauses};
use crate::types::{DEGREE, REGION, SCHEMA};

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
        explained("root_causes", self.node.change.clone(), run, move |change, run| {
            let causes = change.root_causes(self.node.max_causes)?;
            Ok(self.batch(&causes, &change.rows.values, &run.schema))
        })
    }
}

impl RootCausesExec {
    fn batch(&self, causes: &[Cause], values: &[ArrayRef], schema: &SchemaRef) -> Result<RecordBatch> {
        let names = &self.node.regions.attributes;
        let attribute = |at: usize| {
            let position = |cause: &Cause| {
                cause.region.iter().find(|(dimension, _)| *dimension == at).map(|(_, position)| *position)
            };
            take_or_null(&values[at], &causes.iter().map(position).collect())
        };
        let attributes: Vec<ArrayRef> = (0..names.len()).map(attribute).try_collect()?;
        let schemas = RowSchemas {
            distinct: causes.iter().map(|cause| cause.region.iter().map(|&(at, _)| at).collect()).collect(),
            ids: UInt32Array::from_iter_values(0..causes.len() as u32),
        };
        assemble(schema, causes.len(), |field| match field.name().as_str() {
            RootCauses::RANK => Ok(Arc::new(Int64Array::from_iter_values(1..=causes.len() as i64))),
            SCHEMA => Ok(schemas.schema_labels(names)?),
            REGION => Ok(schemas.region_labels(names, &attributes)?),
            DEGREE => Ok(schemas.degrees()?),
            name => {
                let figure = RootCauses::VALUES.iter().position(|known| *known == name);
                let figures = || {
                    Float64Array::from_iter(
                        causes.iter().map(|cause| Some(cause.figures[figure?]).filter(|figure| figure.is_finite())),
                    )
                };
                Ok(names
                    .iter()
                    .position(|known| known == name)
                    .map_or_else(|| Arc::new(figures()) as ArrayRef, |at| Arc::clone(&attributes[at])))
            }
        })
    }
}
