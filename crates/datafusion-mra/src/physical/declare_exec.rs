//! Runs [`Declare`].

use std::sync::Arc;

use datafusion::common::Result;
use futures::StreamExt;

use super::batch::project;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Declare, Details, Operation};

#[derive(Clone, Debug)]
pub(crate) struct DeclareExec {
    pub base: Base,
    pub node: Declare,
}

impl UnaryExec for DeclareExec {
    fn details(&self) -> Details {
        [vec![("kind", self.node.name().into())], self.node.details()].concat()
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(run.input_stream()?.map(move |batch| project(&batch?, &run.schema)).boxed())
    }

    fn keeps_order(&self) -> bool {
        self.node.keeps_order()
    }
}
