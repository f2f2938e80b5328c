//! Runs [`SliceSelect`].

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::catalog::Session;
use datafusion::common::Result;

use super::batch::project;
use super::predicate::CompiledPredicate;
use super::query::slice_query::SliceQuery;
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::error::Within;
use crate::logical::{Details, Operation, SliceSelect};

#[derive(Clone, Debug)]
pub(crate) struct SliceSelectExec {
    pub base: Base,
    pub node: SliceSelect,
    predicates: Arc<[CompiledPredicate]>,
}

impl SliceSelectExec {
    pub fn new(base: Base, node: SliceSelect, session: &dyn Session) -> Result<Self> {
        let compile = |predicate| CompiledPredicate::new(predicate, session, &base.input.schema()).within("predicates");
        Ok(Self { predicates: node.predicates.iter().map(compile).collect::<Result<_>>()?, base, node })
    }
}

impl Stage for SliceSelectExec {
    fn node_details(&self) -> Details {
        self.node.details()
    }

    fn apply(&self, mut batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        for predicate in self.predicates.iter() {
            batch = filter_record_batch(&batch, &predicate.passes(&batch, run).within("predicates")?)?;
        }
        Ok(vec![project(&batch, &run.schema)?])
    }

    fn queries(&self) -> Vec<&SliceQuery> {
        self.predicates.iter().filter_map(CompiledPredicate::query).collect()
    }
}
