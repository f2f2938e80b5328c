//! Runs [`SliceTransform`]: each batch of slices goes through each transformation's kernel.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::Session;
use datafusion::common::Result;

use super::batch::{assemble, column};
use super::bound_call::BoundCall;
use super::query::slice_query::SliceQuery;
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::error::Within;
use crate::logical::{Details, Operation, SliceTransform};

#[derive(Clone, Debug)]
pub(crate) struct SliceTransformExec {
    pub base: Base,
    pub node: SliceTransform,
    calls: Arc<[BoundCall]>,
}

impl SliceTransformExec {
    pub fn new(base: Base, node: SliceTransform, session: &dyn Session) -> Result<Self> {
        Ok(Self {
            calls: node.calls.iter().map(|call| BoundCall::new(call, session)).collect::<Result<_>>()?,
            base,
            node,
        })
    }
}

impl Stage for SliceTransformExec {
    fn node_details(&self) -> Details {
        self.node.details()
    }

    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let transformed = assemble(&run.schema, batch.num_rows(), |field| {
            match self.calls.iter().find(|bound| bound.call.output.name == *field.name()) {
                Some(bound) => bound.apply(&batch, run).within(bound.call.transformation.name()),
                None => column(&batch, field.name()).cloned(),
            }
        })?;
        Ok(vec![transformed])
    }

    fn queries(&self) -> Vec<&SliceQuery> {
        self.calls.iter().flat_map(|bound| &bound.queries).map(AsRef::as_ref).collect()
    }

    fn counter(&self) -> Option<&'static str> {
        (!self.calls.is_empty()).then_some("slices_transformed")
    }
}
